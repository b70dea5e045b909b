// Timeouts for network calls, and the waits between their attempts.
import { setMaxListeners } from 'node:events'
import { performance } from 'node:perf_hooks'
import { clearTimeout, setTimeout } from 'node:timers'
import { codedError } from '../base/errors'
import { type RetryOptions, backoff, retry } from '../base/retry'
import { KiB, MINUTE, SECOND } from '../base/units'
import { abortable, onAbort } from '../base/wait'

/** Less than this within one timeout is a stall, so a peer cannot hold us by sending a byte now and then. */
const PROGRESS_BYTES = 4 * KiB
const NETWORK_BACKOFF = backoff(100, 3000)
const MAX_TIMER_MS = 2 ** 31 - 1
/** A service that asks for a longer wait is asked again after this. */
export const MAX_RETRY_AFTER_MS = MINUTE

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
  /** Asked when the timeout has passed, with the milliseconds since the last progress. True gives it another timeout. */
  mayWait?: (silence: number) => Promise<boolean>
  onProgress?: () => void
  /** Who is being waited for. */
  what: string
  signal?: AbortSignal
}

/** Fails with ETIMEDOUT when `work` stalls, whether or not `work` heeds its signal. */
export async function withDeadline<T>(
  { timeout, what, signal, mayWait, onProgress }: Deadline,
  work: (attempt: Attempt) => Promise<T>,
): Promise<T> {
  const abort = new AbortController()
  // An attempt may make many requests at once, and each listens to its signal.
  setMaxListeners(0, abort.signal)
  let progressAt = performance.now()
  const expire = async (): Promise<void> => {
    const since = progressAt
    const isExcused = await mayWait?.(performance.now() - since)
    if (over || since !== progressAt) return
    if (isExcused) timer.refresh()
    else abort.abort(codedError('ETIMEDOUT', `${what} made no progress for ${timeout} ms`))
  }
  const timer = setTimeout(() => void expire(), Math.min(timeout, MAX_TIMER_MS))
  const stopWatching = onAbort(signal, reason => abort.abort(reason))
  let over = false
  let bytes = 0
  const progressed = (): void => {
    if (over) return
    progressAt = performance.now()
    timer.refresh()
    onProgress?.()
  }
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

/** The milliseconds that the service asked us to wait, or 0. */
export const retryAfterOf = (error: unknown): number => (error as { retryAfter?: number } | undefined)?.retryAfter ?? 0

/** Reads a Retry-After header, which has seconds or a date. */
export function retryAfterIn(header: string | undefined): { retryAfter?: number } {
  const retryAfter = /^\s*\d+\s*$/.test(header ?? '') ? Number(header) * SECOND : Date.parse(header ?? '') - Date.now()
  return retryAfter > 0 ? { retryAfter } : {}
}

/** `retry` with the waits that suit a network: a backoff, on top of what the service asked for. */
export function retrying<T>(work: () => Promise<T>, options: Omit<RetryOptions, 'delay'>): Promise<T> {
  const delay = (attempt: number, error: unknown): number =>
    Math.min(retryAfterOf(error), MAX_RETRY_AFTER_MS) + NETWORK_BACKOFF(attempt)
  return retry(work, { ...options, delay })
}
