// The timeout of a remote's calls. It tells a call that is queued on a busy link from one that has stalled.
// Buffers, ours and the network's, take an upload's bytes at once, so an upload shows no progress until its answer comes.
import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { KiB, MINUTE, SECOND } from '../base/units'
import { bucketName, hashKey } from '../format/layout'
import { failureOf, isTransient, isUnreachable } from '../net/failures'
import { type Attempt, withDeadline } from '../net/retry'
import type { Store } from './store'

/** Half a megabit a second. While a remote still answers, uploads get the time that they would need at this speed. */
const SLOWEST_BYTES_PER_MS = (64 * KiB) / SECOND
/** The longest that a call waits behind others on a connection that still delivers answers. */
const MAX_QUEUED_MS = 10 * MINUTE
/** How many names must fail before the whole remote counts as down, since some may be on the one shard that is. */
const PROBED_NAMES = 4

export class StallDetector {
  /** For each call under way, the peak load on the link since it began: the calls at once, and their unanswered bytes. */
  readonly #calls = new Set<{ calls: number; bytes: number }>()
  #unansweredBytes = 0
  #progressAt = -Infinity
  #probe: Promise<{ error: unknown } | undefined> | undefined

  constructor(
    private readonly store: Store,
    private readonly label: string,
    private readonly timeout: number,
    /** Ends the probes, which may outlast the call that began them. */
    private readonly closed: AbortSignal,
  ) {}

  /** Runs a call that sends `bytes`. It fails with ETIMEDOUT if it makes no progress, and the link's load cannot explain that. */
  async run<T>(
    work: (attempt: Attempt) => Promise<T>,
    { signal, extraTimeout = 0, bytes = 0 }: { signal?: AbortSignal; extraTimeout?: number; bytes?: number },
  ): Promise<T> {
    const { store, timeout, label } = this
    const peak = { calls: 0, bytes: 0 }
    this.#calls.add(peak)
    this.#unansweredBytes += bytes
    for (const each of this.#calls) {
      each.calls = Math.max(each.calls, this.#calls.size)
      each.bytes = Math.max(each.bytes, this.#unansweredBytes)
    }
    let bytesMoved = store.bytesMoved?.()
    const mayWait = async (silentMs: number): Promise<boolean> => {
      const overdueMs = silentMs - timeout - extraTimeout
      // A timer may fire a millisecond early.
      if (overdueMs < -1) return true
      // The store's connection is still delivering answers, to the calls ahead of this one.
      const movedBefore = bytesMoved
      bytesMoved = store.bytesMoved?.()
      if (bytesMoved !== movedBefore && overdueMs < MAX_QUEUED_MS) return true
      // Other calls make progress, so this one may be queued behind them. It gets one timeout for each and no more,
      // or a call on a dead connection would wait for as long as the others are busy.
      const sendMs = peak.bytes / SLOWEST_BYTES_PER_MS
      if (this.isMoving && overdueMs < timeout * (peak.calls - 1) + sendMs) return true
      // Nothing makes progress, but the buffered bytes may still be on their way over a slow link.
      return sendMs > timeout && overdueMs < sendMs && this.#isAnswering()
    }
    const onProgress = (): void => void (this.#progressAt = performance.now())
    try {
      const result = await withDeadline({ timeout, what: label, signal, mayWait, onProgress }, work)
      if (bytes > 0) onProgress()
      return result
    } finally {
      this.#calls.delete(peak)
      this.#unansweredBytes -= bytes
    }
  }

  /** Whether the remote works for names other than the one that has just failed. */
  async servesOtherNames(): Promise<boolean> {
    for (let asked = 0; asked < PROBED_NAMES; asked++) {
      const failed = await this.#ask()
      if (!failed || !isTransient(failed.error)) return true
      if (failureOf(failed.error).kind === 'passing') break
    }
    return false
  }

  /** Whether the remote answers a probe, even with an error. */
  async #isAnswering(): Promise<boolean> {
    return !isUnreachable((await this.#ask())?.error)
  }

  /** Whether any call has moved bytes within the last timeout. */
  get isMoving(): boolean {
    return performance.now() - this.#progressAt < this.timeout
  }

  /** Asks for the record of a random key, which need not exist. Gives the failure, if there is one. */
  probe(): Promise<{ error: unknown } | undefined> {
    const { store, timeout, label } = this
    const ask = ({ signal }: Attempt): Promise<boolean> => store.has(bucketName(hashKey(randomUUID())), { signal })
    return withDeadline({ timeout, what: label, signal: this.closed }, ask).then(
      () => undefined,
      (error: unknown) => ({ error }),
    )
  }

  /** A probe that concurrent callers share. */
  #ask(): Promise<{ error: unknown } | undefined> {
    return (this.#probe ??= this.probe().finally(() => (this.#probe = undefined)))
  }
}
