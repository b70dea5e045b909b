// One store as a tier: every call to it is bounded in time, and one that keeps failing is left alone for a while.
import { performance } from 'node:perf_hooks'
import { type AnyError, codedError, hasCode, messageOf } from '../base/errors'
import { SECOND } from '../base/units'
import { type Attempt, isTransient, retrying, withDeadline } from '../net/retry'
import type { RemoteSettings } from './options'
import type { Store, StoreListOptions, StoredObject } from './store'
import { labelOf } from './wrappers/forward'

const FAILURES_TO_PAUSE = 3
/** The pause doubles while the remote stays down. */
const FIRST_PAUSE_MS = 2 * SECOND
const MAX_PAUSE_MS = 60 * SECOND

export interface RemoteStats {
  /** Names the remote, without credentials. */
  remote: string
  hits: number
  misses: number
  puts: number
  deletes: number
  errors: number
  bytesRead: number
  bytesWritten: number
}

export interface RemoteFailure {
  remote: string
  operation: 'get' | 'put' | 'delete' | 'list'
  key?: string
  error: AnyError
}

export interface CallOptions {
  signal?: AbortSignal
  /** Added to the timeout, for a call that shows no progress while it works. */
  patience?: number
}

export class Remote {
  readonly label: string
  readonly store: Store
  readonly stats: RemoteStats
  /** Objects that came back wrong. The next upload replaces them, where it would otherwise skip them. */
  readonly suspect = new Set<string>()
  readonly #cancel = new AbortController()
  #failures = 0
  #pauses = 0
  #pausedUntil = 0
  #probing = false
  #lastError: unknown

  constructor(
    readonly settings: RemoteSettings,
    private readonly onFailure: (failure: RemoteFailure) => void,
  ) {
    this.store = settings.store
    this.label = labelOf(settings.store)
    this.stats = {
      remote: this.label,
      hits: 0,
      misses: 0,
      puts: 0,
      deletes: 0,
      errors: 0,
      bytesRead: 0,
      bytesWritten: 0,
    }
  }

  /** `work` may run several times, and must finish with any stream that it opens. */
  call<T>(work: (attempt: Attempt) => Promise<T>, options: CallOptions = {}): Promise<T> {
    const when = (error: unknown): boolean => isTransient(error) && !this.#isPaused()
    const { signal = this.#cancel.signal, patience } = options
    return retrying(() => this.#attempt(work, { signal, patience }), { retries: this.settings.retries, signal, when })
  }

  #isPaused(): boolean {
    return this.#failures >= FAILURES_TO_PAUSE && (this.#probing || performance.now() < this.#pausedUntil)
  }

  async #attempt<T>(work: (attempt: Attempt) => Promise<T>, { signal, patience = 0 }: CallOptions): Promise<T> {
    if (this.#isPaused()) {
      const cause = this.#lastError
      throw codedError('EREMOTEPAUSED', `${this.label} is paused after repeated failures: ${messageOf(cause)}`, {
        cause,
      })
    }
    // After a pause, one call finds out for all.
    const isProbe = this.#failures >= FAILURES_TO_PAUSE
    this.#probing ||= isProbe
    try {
      const result = await withDeadline({ timeout: this.settings.timeout + patience, what: this.label, signal }, work)
      this.#failures = this.#pauses = 0
      return result
    } catch (error) {
      if (!signal?.aborted && isTransient(error)) this.#countFailure(error, isProbe)
      throw error
    } finally {
      if (isProbe) this.#probing = false
    }
  }

  #countFailure(error: unknown, isProbe: boolean): void {
    this.#lastError = error
    if (++this.#failures !== FAILURES_TO_PAUSE && !isProbe) return
    // Far longer than a timeout, or a frozen server would still take most of the time.
    const pause = Math.max(FIRST_PAUSE_MS, hasCode(error, 'ETIMEDOUT') ? 4 * this.settings.timeout : 0)
    this.#pausedUntil = performance.now() + Math.min(pause * 2 ** this.#pauses++, Math.max(pause, MAX_PAUSE_MS))
  }

  /** The whole listing. It is gathered first, so that what the caller does with it is not on the remote's clock. */
  list(prefix: string, { signal, certain }: StoreListOptions): Promise<StoredObject[]> {
    return this.call(
      async attempt => {
        const objects = []
        for await (const object of this.store.list(prefix, { signal: attempt.signal, certain })) {
          attempt.signal.throwIfAborted()
          attempt.progressed()
          objects.push(object)
        }
        return objects
      },
      { signal },
    )
  }

  report(operation: RemoteFailure['operation'], error: unknown, key?: string): RemoteFailure {
    const failure = {
      remote: this.label,
      operation,
      key,
      error: error instanceof Error ? error : new Error(String(error)),
    }
    this.stats.errors++
    this.onFailure(failure)
    return failure
  }

  /** Fails the calls that have no signal of their own, such as queued uploads, now and from now on. */
  cancel(reason: Error): void {
    this.#cancel.abort(reason)
  }

  async close(): Promise<void> {
    if (this.settings.owned) await this.store.close()
  }
}
