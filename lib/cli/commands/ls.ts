import { Option } from 'commander'
import { describe } from '../../base/errors'
import { listingLimit } from '../../base/listing-limit'
import { formatSize } from '../../base/units'
import type { Cache } from '../../cache/cache'
import { takeInventory, treeSizeOf } from '../../cache/inventory'
import type { Entry, KeyFilter, Query } from '../../cache/types'
import { looksLikeHashUrl, parseHashUrl } from '../../folders/trees/hash-url'
import { miss, wrongUsage } from '../failure'
import { filterOf, filterOptions } from '../options'
import type { CommandSpec, Session } from '../session'
import { printNote } from '../terminal'

interface LsOptions extends KeyFilter {
  long?: boolean
  recursive?: boolean
  local?: boolean
  sort?: 'size' | 'used'
}

const sizeColumn = (size: unknown): string => (typeof size === 'number' ? formatSize(size) : '-').padStart(9)

type Listed = Entry & { lastUse?: number; treeSize?: number }

async function* withTreeSizes(cache: Cache, query: Query): AsyncGenerator<Listed> {
  for await (const entry of cache.entries(query))
    yield { ...entry, treeSize: await treeSizeOf(cache.keyspace, entry, query) }
}

/** Largest or most recently used first. */
async function sorted(session: Session, found: AsyncIterable<Entry>, by: 'size' | 'used'): Promise<Listed[]> {
  const holdings = by === 'used' ? await takeInventory(session.cache.keyspace, session.long) : undefined
  const lastUses = new Map(holdings?.map(({ key, lastUse }) => [key, Math.round(lastUse)]))
  const all: Listed[] = []
  const count = listingLimit({ what: 'The sorted listing', instead: 'Leave out --sort', heldIn: 'array' })
  for await (const entry of found) {
    count()
    all.push(holdings ? { ...entry, lastUse: lastUses.get(entry.key) ?? entry.time } : entry)
  }
  const rank = ({ lastUse, treeSize, size }: Listed): number => lastUse ?? treeSize ?? (Number(size) || 0)
  return all.sort((a, b) => rank(b) - rank(a) || (a.key < b.key ? -1 : 1))
}

function jsonOf(entry: Listed): string {
  try {
    return JSON.stringify(entry)
  } catch {
    printNote(`Warning: The metadata of ${describe(entry.key)} is nested too deeply to print, and was left out`)
    return JSON.stringify({ ...entry, metadata: undefined })
  }
}

async function listEntries(session: Session, options: LsOptions): Promise<void> {
  const query = { ...filterOf(options), remote: !options.local, signal: session.long.signal }
  const needsSizes = options.long || options.sort === 'size' || session.json
  const found = needsSizes ? withTreeSizes(session.cache, query) : session.cache.entries(query)
  const entries: AsyncIterable<Listed> | Listed[] = options.sort ? await sorted(session, found, options.sort) : found
  // The JSON is one array, written as it goes: each line waits to learn whether a comma follows.
  let held: string | undefined
  for await (const entry of entries) {
    const size = entry.tree ? entry.treeSize : entry.size
    const details = options.long ? `${sizeColumn(size)}  ${new Date(entry.lastUse ?? entry.time).toJSON()}  ` : ''
    await session.print(!session.json ? [details + entry.key] : held === undefined ? ['['] : [`${held},`])
    if (session.json) held = jsonOf(entry)
  }
  if (session.json) await session.print(held === undefined ? ['[]'] : [held, ']'])
}

async function listTree(
  session: Session,
  tree: string,
  subpath: string | undefined,
  { long, recursive, sort }: LsOptions,
): Promise<void> {
  const { cache } = session
  if (sort) throw wrongUsage('--sort orders keys, not the files of a tree')
  if (looksLikeHashUrl(tree) && !parseHashUrl(tree).isTree) {
    const entry = await cache.info(tree)
    if (!entry) throw miss([tree], cache)
    return session.result([entry], `${long ? `${sizeColumn(entry.size)}  ` : ''}${tree}`)
  }
  const items = await cache.listTree(tree, subpath, { recursive, signal: session.long.signal })
  if (!items && (await cache.info(tree).then(entry => entry && !entry.tree)))
    throw wrongUsage("That key holds no tree; 'hashkeep info' shows it, and --prefix selects keys")
  if (!items) throw miss([subpath ? `${tree}/${subpath}` : tree], cache)
  const lines = items.map(item => {
    const suffix = item.type === 'directory' ? '/' : item.type === 'symlink' && long ? ` -> ${item.target}` : ''
    return `${long ? `${sizeColumn(item.type === 'file' && item.size)}  ` : ''}${item.path}${suffix}`
  })
  await session.report(items, lines)
}

export const ls: CommandSpec<LsOptions> = {
  usage: 'ls [tree] [subpath]',
  summary: 'List keys, or the files of a stored folder',
  details: 'A stored folder is called a tree. Name it by its key or its hash URL.',
  examples: [
    "hashkeep ls --npm --glob '**/*.tgz' --sort size --long",
    'hashkeep ls --where branch=main --long',
    'hashkeep ls build dist',
  ],
  options: [
    ...filterOptions(),
    new Option('-l, --long', 'also show sizes and times'),
    new Option('--sort <order>', 'put the largest or the most recently used first').choices(['size', 'used']),
    new Option('-r, --recursive', "also list a tree's subfolders"),
    new Option('--local', 'leave out what only the remotes have'),
  ],
  fills: 'remotes',
  run: (session, [tree, subpath], options) =>
    tree === undefined ? listEntries(session, options) : listTree(session, tree, subpath, options),
}
