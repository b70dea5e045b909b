import { Option } from 'commander'
import { formatSize } from '../../base/units'
import type { KeyFilter } from '../../cache/types'
import { keyOfUrl, looksLikeHashUrl, parseHashUrl } from '../../trees/hash-url'
import { miss, wrongUsage } from '../failure'
import { filterOf, filterOptions } from '../options'
import type { CommandSpec, Session } from '../session'

interface LsOptions extends KeyFilter {
  long?: boolean
  recursive?: boolean
  local?: boolean
}

const sizeColumn = (size: unknown): string => (typeof size === 'number' ? formatSize(size) : '-').padStart(9)

async function listEntries(session: Session, options: LsOptions): Promise<void> {
  // The JSON is one array, written as it goes: each line waits to learn whether a comma follows.
  let held: string | undefined
  for await (const entry of session.cache.entries({
    ...filterOf(options),
    remote: !options.local,
    signal: session.long.signal,
  })) {
    const details = options.long ? `${sizeColumn(entry.size)}  ${new Date(entry.time).toJSON()}  ` : ''
    await session.print(!session.json ? [details + entry.key] : held === undefined ? ['['] : [`${held},`])
    held = JSON.stringify(entry)
  }
  if (session.json) await session.print(held === undefined ? ['[]'] : [held, ']'])
}

async function listTree(
  session: Session,
  tree: string,
  subpath: string | undefined,
  { long, recursive }: LsOptions,
): Promise<void> {
  const { cache } = session
  if (looksLikeHashUrl(tree) && !parseHashUrl(tree).isTree) {
    const entry = await cache.info(keyOfUrl(parseHashUrl(tree)))
    if (!entry) throw miss([tree], cache.dir)
    return session.result([entry], `${long ? `${sizeColumn(entry.size)}  ` : ''}${tree}`)
  }
  const items = await cache.listTree(tree, subpath, { recursive, signal: session.long.signal })
  if (!items && (await cache.info(tree).then(entry => entry && !entry.tree)))
    throw wrongUsage("That key holds no tree; 'hashkeep info' shows it, and --prefix selects keys")
  if (!items) throw miss([subpath ? `${tree}/${subpath}` : tree], cache.dir)
  await session.print(
    session.json
      ? [JSON.stringify(items)]
      : items.map(item => {
          const name =
            item.type === 'directory'
              ? `${item.path}/`
              : item.type === 'symlink' && long
                ? `${item.path} -> ${item.target}`
                : item.path
          return long ? `${sizeColumn(item.type === 'file' && item.size)}  ${name}` : name
        }),
  )
}

export const ls: CommandSpec<LsOptions> = {
  usage: 'ls [tree] [subpath]',
  summary: 'List the keys, or the files of a tree given by key or hash URL',
  examples: ["hashkeep ls --npm --glob '**/*.tgz'", 'hashkeep ls --where branch=main --long', 'hashkeep ls build dist'],
  options: [
    ...filterOptions(),
    new Option('-l, --long', 'also show sizes and times'),
    new Option('-r, --recursive', "also list a tree's subfolders"),
    new Option('--local', 'leave out what only the remotes have'),
  ],
  fills: 'remotes',
  run: (session, [tree, subpath], options) =>
    tree === undefined ? listEntries(session, options) : listTree(session, tree, subpath, options),
}
