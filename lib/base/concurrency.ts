// Loops that limit how many items are worked on at once. They draw items lazily, where a `Limiter` would hold a
// promise for each.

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
  const workers = Array.isArray(items) ? Math.min(concurrency, items.length) : concurrency
  const errors: unknown[] = []
  let drawn = 0
  const runWorker = async (): Promise<void> => {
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
  await Promise.all(Array.from({ length: workers }, runWorker))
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

/**
 * Calls `write` for each item, with up to `width` calls under way.
 * On failure it waits for the calls that have started, so that cleaning up cannot race with them.
 */
export async function writeBehind<Item>(
  items: AsyncIterable<Item> | Iterable<Item>,
  width: number,
  write: (item: Item, index: number) => Promise<unknown>,
): Promise<void> {
  const underWay: Promise<unknown>[] = []
  let count = 0
  try {
    for await (const item of items) {
      const written = write(item, count++)
      written.catch(() => {})
      underWay.push(written)
      if (underWay.length >= width) await underWay.shift()
    }
    await Promise.all(underWay)
  } finally {
    await Promise.allSettled(underWay)
  }
}
