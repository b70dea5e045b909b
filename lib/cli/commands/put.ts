import { existsSync } from 'node:fs'
import { Option } from 'commander'
import { describe, hasCode } from '../../base/errors'
import type { Entry } from '../../cache/types'
import { io } from '../../fs/io'
import { pathFrom, userPath } from '../../fs/paths'
import { asPattern } from '../../folders/trees/selection'
import { wrongUsage } from '../failure'
import {
  type EntryOptions,
  type SelectFlags,
  entryOptions,
  entryOptionsOf,
  selectOptions,
  selectOptionsOf,
} from '../options'
import { type CommandSpec, Session } from '../session'
import { printNote } from '../terminal'

type PutOptions = EntryOptions & SelectFlags & { direct?: boolean }

const FORMS = "'hashkeep put KEY FILE' stores a file, and 'echo TEXT | hashkeep put KEY' stores text"

async function putPaths({ cache, long }: Session, key: string, paths: string[], options: PutOptions): Promise<Entry> {
  const given = { ...entryOptionsOf(options), ...long }
  const { include, exclude, rehash, direct } = options
  if (paths.length > 1 || (paths.length === 0 && include)) {
    const named = paths.map((path, at) =>
      at > 0 && path.startsWith('!') && !existsSync(path)
        ? path
        : asPattern(pathFrom('.', userPath(path, 'A path')) || '.'),
    )
    return cache.putTree(key, '.', { ...given, include: [...named, ...(include ?? [])], exclude, rehash, direct })
  }
  const [path = '-'] = paths
  const stat = path === '-' ? undefined : await io.stat(userPath(path, 'The file'))
  if (stat?.isDirectory()) return cache.putTree(key, path, { ...given, ...selectOptionsOf(path, options), direct })
  if (include || exclude) throw wrongUsage('--include and --exclude are for a folder, or for several paths')
  if (direct) throw wrongUsage('--direct is for a folder, or for several paths')
  if (path !== '-')
    return cache.putFile(key, path, given).catch((error: Error) => {
      throw stat || !hasCode(error, 'ENOENT') ? error : Object.assign(error, { remedy: `Check the path. ${FORMS}` })
    })
  // `put report.pdf < report.pdf` is sound, so only a stdin that waits for typing or was empty shows a slip.
  const slip =
    paths.length === 0 && existsSync(key) && `Warning: ${describe(key)} is the key, and stdin the value. ${FORMS}`
  if (slip && process.stdin.isTTY) printNote(slip)
  const entry = await cache.put(key, process.stdin, given)
  if (slip && !process.stdin.isTTY && entry.size === 0) printNote(slip)
  return entry
}

export const put: CommandSpec<PutOptions> = {
  usage: 'put <key> [paths...]',
  summary: 'Store a file, a folder or stdin under a key',
  details:
    "It prints the content's hash. Several paths are stored together as parts of the current folder; restore them with 'get -o .'.",
  examples: [
    'hashkeep put report report.pdf --ttl 7d',
    'hashkeep put build dist .cache --exclude dist/logs',
    'tar -c src | hashkeep put sources --metadata \'{"branch":"main"}\'',
  ],
  options: [
    ...selectOptions(),
    new Option('--direct', 'send a folder straight to the remotes, and keep no local copy'),
    ...entryOptions(),
  ],
  fills: true,
  async run(session, [key, ...paths], options) {
    const entry = await putPaths(session, key, paths, options)
    await session.result(entry, entry.integrity)
  },
}
