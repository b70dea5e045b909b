import { setMaxListeners } from 'node:events'

/** Calls `listener` when `signal` aborts, unless the returned function was called first. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return () => {}
  // Many calls may share one signal, and each removes its listener.
  setMaxListeners(0, signal)
  signal.addEventListener('abort', listener, { once: true })
  return () => signal.removeEventListener('abort', listener)
}

/** Rejects with the signal's reason as soon as it aborts. Work that has started is left to finish unobserved. */
export async function abortable<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  if (!signal) return work()
  signal.throwIfAborted()
  let stopWatching = () => {}
  try {
    return await new Promise<T>((resolve, reject) => {
      stopWatching = onAbort(signal, () => reject(signal.reason))
      work().then(resolve, reject)
    })
  } finally {
    stopWatching()
  }
}
