// Bounding the time that a network call can cost.
import { clearTimeout, setTimeout } from 'node:timers'
import { codeOf, codedError } from '../base/errors'
import { KiB } from '../base/units'
import { abortable, backoff, onAbort, sleep } from '../base/wait'

/** Less than this within one timeout is a stall, so a peer cannot hold us by sending a byte now and then. */
const PROGRESS_BYTES = 4 * KiB
const FIRST_BACKOFF_MS = 100
const MAX_BACKOFF_MS = 3000
const MAX_TIMER_MS = 2 ** 31 - 1
/** Asking again would give the same answer. */
const FINAL_CODES =
  /^(EBAD[A-Z]+|EINTEGRITY|EREADONLY|ENOLIST|EDECRYPT|ETOOLARGE|EMISSINGPEER|ECLOSED|EUNSAFEPATH|EREMOTEPAUSED|ENOSPC|EDQUOT|EACCES|EROFS)$/

export interface Attempt {
  /** Aborts when the attempt stalls, is cancelled, or fails. */
  signal: AbortSignal
  /** Restarts the timeout. */
  progressed(): void
  /** Passes the chunks through, and counts them as progress. */
  watch<Chunk extends Uint8Array>(chunks: AsyncIterable<Chunk>, onBytes?: (bytes: number) => void): AsyncIterable<Chunk>
}

export interface Deadline {
  /** Milliseconds without progress. */
  timeout: number
  /** Who is being waited for. */
  what: string
  signal?: AbortSignal
}

/** Fails with ETIMEDOUT when `work` stalls, whether or not `work` heeds its signal. */
export async function withDeadline<T>(
  { timeout, what, signal }: Deadline,
  work: (attempt: Attempt) => Promise<T>,
): Promise<T> {
  const abort = new AbortController()
  const expire = (): void => abort.abort(codedError('ETIMEDOUT', `${what} made no progress for ${timeout} ms`))
  const timer = setTimeout(expire, Math.min(timeout, MAX_TIMER_MS))
  const stopWatching = onAbort(signal, reason => abort.abort(reason))
  let over = false
  let bytes = 0
  const progressed = (): void => void (over || timer.refresh())
  async function* watch<Chunk extends Uint8Array>(
    chunks: AsyncIterable<Chunk>,
    onBytes?: (bytes: number) => void,
  ): AsyncGenerator<Chunk> {
    for await (const chunk of chunks) {
      abort.signal.throwIfAborted()
      onBytes?.(chunk.length)
      if ((bytes += chunk.length) >= PROGRESS_BYTES) progressed()
      bytes %= PROGRESS_BYTES
      yield chunk
    }
  }
  try {
    abort.signal.throwIfAborted()
    return await abortable(abort.signal, () => work({ signal: abort.signal, progressed, watch }))
  } catch (error) {
    abort.abort(error)
    throw error
  } finally {
    over = true
    clearTimeout(timer)
    stopWatching()
  }
}

export function statusOf(error: unknown): number | undefined {
  const status = (error as { status?: unknown } | undefined)?.status
  return typeof status === 'number' ? status : undefined
}

export function isTransient(error: unknown): boolean {
  const status = statusOf(error)
  if (status !== undefined && status >= 300) return status >= 500 || status === 408 || status === 429
  return !FINAL_CODES.test(codeOf(error) ?? '')
}

export async function retrying<T>(
  work: () => Promise<T>,
  { retries, signal, when }: { retries: number; signal?: AbortSignal; when: (error: unknown) => boolean },
): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await work()
    } catch (error) {
      if (signal?.aborted || attempt >= retries || !when(error)) throw error
    }
    await sleep(backoff(attempt, FIRST_BACKOFF_MS, MAX_BACKOFF_MS), signal)
  }
}
