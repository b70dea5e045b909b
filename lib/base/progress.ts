export interface Progress {
  /** What is being done, in a word or two. One call may go through several phases. */
  phase: string
  done: number
  /** Absent while unknown. */
  total?: number
  unit: 'bytes' | 'items'
}

/** Taken by every call that can be long. */
export interface LongCallOptions {
  /** Stops the call at its next safe point; it rejects with the signal's reason. Default: none. */
  signal?: AbortSignal
  /** Called as the work advances. What it throws is reported as a process warning. Default: none. */
  onProgress?: (progress: Progress) => void
}

/** Calls an observer that must not be able to break the operation it watches. */
export function notify<Args extends unknown[]>(observer: (...args: Args) => unknown, ...args: Args): void {
  const warn = (error: unknown): void => process.emitWarning(error instanceof Error ? error : String(error))
  try {
    const result = observer(...args)
    if (result instanceof Promise) result.catch(warn)
  } catch (error) {
    warn(error)
  }
}

/** Returns what to call with each amount of work done. That call also throws once the signal has aborted. */
export function track(
  options: LongCallOptions,
  phase: string,
  unit: Progress['unit'],
  total?: number,
): (amount?: number) => void {
  const { signal, onProgress } = options
  let done = 0
  signal?.throwIfAborted()
  return (amount = 1) => {
    done += amount
    if (onProgress) notify(onProgress, { phase, done, total, unit })
    signal?.throwIfAborted()
  }
}
