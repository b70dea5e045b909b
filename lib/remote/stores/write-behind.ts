/**
 * Calls `write` for each item, with up to `width` calls under way, and gives the number of items.
 * On failure it waits for the calls that have started, so that cleaning up cannot race with them.
 */
export async function writeBehind<Item>(
  items: AsyncIterable<Item> | Iterable<Item>,
  width: number,
  write: (item: Item, index: number) => Promise<unknown>,
): Promise<number> {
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
    return count
  } finally {
    await Promise.allSettled(underWay)
  }
}
