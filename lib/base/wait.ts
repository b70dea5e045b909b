import { clearTimeout, setTimeout } from 'node:timers'

/** Rejects with the signal's reason as soon as it aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout
  return abortable(signal, () => new Promise<void>(resolve => (timer = setTimeout(resolve, ms)))).finally(() =>
    clearTimeout(timer),
  )
}

/** Doubles with each attempt up to `maxMs`, with jitter so that rivals fall out of step. */
export function backoff(attempt: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** attempt, maxMs) * (0.5 + Math.random() / 2)
}

/** Stops waiting for `work` when the signal aborts. Work that has started goes on, and its outcome is dropped. */
export function abortable<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  if (!signal) return work()
  let stopListening = (): void => {}
  return new Promise<T>((resolve, reject) => {
    stopListening = onAbort(signal, reject)
    if (!signal.aborted) work().then(resolve, reject)
  }).finally(stopListening)
}

const abortListeners = new WeakMap<AbortSignal, Set<(reason: unknown) => void>>()

/**
 * Calls `listener` with the reason, at once if the signal has aborted, and returns what ends the watch.
 * A signal gets one real listener however many calls share it, so Node sees no leak to warn of.
 */
export function onAbort(signal: AbortSignal | undefined, listener: (reason: unknown) => void): () => void {
  if (signal?.aborted) listener(signal.reason)
  if (!signal || signal.aborted) return () => {}
  const listeners = abortListeners.get(signal) ?? new Set()
  if (!abortListeners.has(signal)) {
    abortListeners.set(signal, listeners)
    signal.addEventListener('abort', () => listeners.forEach(each => each(signal.reason)), { once: true })
  }
  listeners.add(listener)
  return () => listeners.delete(listener)
}

/**
 * Runs `work` on the items, `concurrency` at a time, drawing them lazily so that a huge or endless source costs no memory.
 * After a failure it starts no more and waits for those under way, so the caller can clean up behind all of them.
 */
export async function forEach<T>(
  items: Iterable<T> | AsyncIterable<T>,
  concurrency: number,
  work: (item: T, index: number) => unknown,
): Promise<void> {
  const source = Symbol.asyncIterator in items ? items[Symbol.asyncIterator]() : items[Symbol.iterator]()
  const lanes = Array.isArray(items) ? Math.min(concurrency, items.length) : concurrency
  const errors: unknown[] = []
  let drawn = 0
  const runLane = async (): Promise<void> => {
    try {
      while (errors.length === 0) {
        const index = drawn++
        const next = await source.next()
        if (next.done) return
        await work(next.value, index)
      }
    } catch (error) {
      errors.push(error)
    }
  }
  await Promise.all(Array.from({ length: lanes }, runLane))
  if (errors.length === 0) return
  await source.return?.()
  throw errors[0]
}

/** `forEach` with results, in the order of the items. */
export async function mapAll<T, R>(
  items: readonly T[],
  concurrency: number,
  work: (item: T) => R | Promise<R>,
): Promise<R[]> {
  const results = new Array<R>(items.length)
  await forEach(items, concurrency, async (item, index) => {
    results[index] = await work(item)
  })
  return results
}

export function* inBatches<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size)
}

/** File calls under way at once in a bulk job: enough to hide a network file system's latency. */
export const FILE_CONCURRENCY = 16

/** Yields `fetch(0)` to `fetch(count - 1)` in order, keeping up to `width` of them under way. */
export async function* readAhead<T>(
  count: number,
  width: number,
  fetch: (index: number) => Promise<T>,
): AsyncGenerator<T, void> {
  const underWay: Promise<T>[] = []
  for (let next = 0; next < count || underWay.length > 0;) {
    while (next < count && underWay.length < width) {
      const fetched = fetch(next++)
      // A failure is thrown when its turn comes, and not at all if the reader stops before that.
      fetched.catch(() => {})
      underWay.push(fetched)
    }
    yield await (underWay.shift() as Promise<T>)
  }
}
