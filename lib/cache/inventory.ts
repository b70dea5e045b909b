// Every entry with the content that it keeps on disk, for questions about the whole cache. It is held in memory,
// so it fails with ETOOLARGE beyond 2^24 entries, or what the heap can hold.
import { unless } from '../base/awaitable'
import { type Listing, listingLimit } from '../base/listing-limit'
import type { LongCallOptions } from '../base/progress'
import { surveyDisk } from '../disk/maintenance'
import { sizeOfTree, treeItemsOf, UNUSABLE_MANIFEST } from '../folders/trees/manifest'
import type { IndexRecord } from '../format/record'
import { listTree } from './folders/urls'
import type { Keyspace } from './keyspace'
import type { Entry, Query } from './types'

/** An entry, and the content that it keeps on disk. */
export interface Holding {
  /** Without the namespace. */
  key: string
  record: IndexRecord
  lastUse: number
  /** Entries that share content have the same `id` for it. */
  content: { id: number; size: number }[]
}

export interface Group {
  /** `null` for the entries that belong to none. */
  name: string | null
  entries: number
  size: number
}

export const INVENTORY: Listing = {
  what: 'The list of all entries',
  instead:
    "'hashkeep du' without --by, 'hashkeep ls' without --sort, and removal by --glob, --max-size or --max-age have no limit",
  heldIn: 'map',
  laterBytes: 128,
}

/** Leaves out entries that have expired or lost their content. Changes nothing, and does not count as a use. */
export async function takeInventory(keyspace: Keyspace, { signal, onProgress }: LongCallOptions): Promise<Holding[]> {
  const holdings: Holding[] = []
  const count = listingLimit(INVENTORY)
  await surveyDisk(keyspace.shared, {
    signal,
    onProgress,
    filter: record => keyspace.owns(record),
    onEntry: ({ blobs, lastUse }, record, table) => {
      count()
      holdings.push({
        key: record.fields.key.slice(keyspace.prefix.length),
        record,
        lastUse,
        content: blobs.map(id => ({ id, size: table.size.get(id) })),
      })
    },
  })
  return holdings
}

/** The size of a tree's files, if its manifest is here or, with `remote`, on a remote. Does not count as a use. */
export async function treeSizeOf(
  keyspace: Keyspace,
  entry: Entry,
  { remote, signal }: Query,
): Promise<number | undefined> {
  const record = entry.tree && (await keyspace.shared.find(keyspace.prefix + entry.key))
  const read = async () =>
    (record?.fields.integrity === entry.integrity ? await treeItemsOf(keyspace.shared.root, record) : undefined) ??
    (remote ? listTree(keyspace.forListed(), entry.key, '', { recursive: true, signal }) : undefined)
  // One tree that cannot be measured must not end a listing.
  const items = entry.tree && (await unless([...UNUSABLE_MANIFEST, 'EACCES'], read))
  return items && sizeOfTree(items)
}

/** The `://` of a URL starts no namespace. */
export const namespaceOf = ({ key }: Holding): string | undefined => /^([^:]+):(?!\/\/)/.exec(key)?.[1]

/** Largest first. Content that several groups share counts for the first of them by name, so the sizes add up. */
export function groupSizes<Item extends Holding>(
  holdings: Item[],
  nameOf: (item: Item) => string | undefined,
): Group[] {
  const members = new Map<string | undefined, Item[]>()
  for (const item of holdings) {
    const name = nameOf(item)
    if (!members.get(name)?.push(item)) members.set(name, [item])
  }
  let lastId = 0
  for (const { content } of holdings) for (const { id } of content) lastId = Math.max(lastId, id)
  const counted = new Uint8Array(lastId + 1)
  const groups = [...members.keys()].sort().map(name => {
    const items = members.get(name) ?? []
    let total = 0
    for (const { content } of items) {
      for (const { id, size } of content) {
        if (!counted[id]) total += size
        counted[id] = 1
      }
    }
    return { name: name ?? null, entries: items.length, size: total }
  })
  return groups.sort((a, b) => b.size - a.size)
}
