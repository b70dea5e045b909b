// Paths that users give. Each is fixed when the call is made, so that a later `chdir` cannot move it.
import { isUtf8 } from 'node:buffer'
import { existsSync, lstatSync, readdirSync, realpathSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, dirname, isAbsolute, join, normalize, parse, relative, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { badOption, orUndefined } from '../base/errors'
import { folded, hasLoneSurrogate, isGarbledArgument, mayBeGarbled } from './exact-names'

export function checkPath(path: unknown, name: string): string {
  if (path instanceof URL) return fileURLToPath(path)
  const text = Buffer.isBuffer(path) ? path.toString() : path
  if (typeof text !== 'string' || text === '' || text.includes('\0')) throw badOption(name, 'a path', path)
  if (Buffer.isBuffer(path) ? !isUtf8(path) : hasLoneSurrogate(text) || isGarbledArgument(text))
    throw badOption(name, 'a path in UTF-8', path)
  if (!isAbsolute(text) && mayBeGarbled(process.cwd()) && !isUtf8(realpathSync.native('.', 'buffer')))
    throw badOption(name, "an absolute path, because the working folder's name is not UTF-8", path)
  return text
}

/** Not `resolve`, which would drop a trailing slash, and take `link/..` for the folder that holds the link. */
export function absolutePath(path: string): string {
  if (process.platform === 'win32') return resolve(path) + (/[^:][/\\]$/.test(path) ? sep : '')
  return isAbsolute(path) ? path : process.cwd().replace(/\/?$/, sep) + path
}

/** A shell leaves `~` alone in `--flag=~/x`, in quotes and in variables. A real `./~` comes first. */
export function expandHome(path: string): string {
  const isHome = path === '~' || path.startsWith('~/') || path.startsWith(`~${sep}`)
  return isHome && !existsSync('~') ? homedir() + path.slice(1) : path
}

/** If it cannot be reached, the call that needs the path is about to report why. */
const isSymlink = (path: string): boolean => orUndefined(() => lstatSync(path).isSymbolicLink()) ?? false

/**
 * The absolute path with each `link/..` replaced by the folder that the system means: the one above the link's target.
 * `join` and `resolve` can then be trusted with it. Any other path keeps its spelling.
 */
export function systemPath(given: string): string {
  const path = absolutePath(given)
  if (!path.includes(`${sep}..`)) return path
  const meant = path
    .split(sep)
    .reduce((at, name) => join(name === '..' && isSymlink(at) ? realPathOf(at) : at, name), sep)
  return process.platform === 'win32' || meant === resolve(path) ? path : meant + (path.endsWith(sep) ? sep : '')
}

/** For paths that were built from one another. Of any others, ask `isWithin`. */
export const isSpeltWithin = (path: string, folder: string): boolean =>
  (path + sep).startsWith(folder.endsWith(sep) ? folder : folder + sep)

/** The way from `folder` to `path`, with `/` between names on every system. */
export const pathFrom = (folder: string, path: string): string => relative(folder, path).replaceAll(sep, '/')

/** The device and inode. A path that has none, as on some shares or because it is missing, goes by its folder and name. */
function identityOf(path: string): string {
  try {
    const stat = lstatSync(path, { bigint: true, throwIfNoEntry: false })
    if (stat?.ino) return `${stat.dev}:${stat.ino}`
    if (stat && !stat.isSymbolicLink()) return realPathOf(path)
  } catch {
    // The call that needs the path is about to report why it cannot be reached.
  }
  return dirname(path) === path ? path : `${identityOf(dirname(path))}/${basename(path)}`
}

/** Whether two paths name one thing, in whatever case and by whatever drive or mount. A last symlink is not followed. */
export const isSamePlace = (a: string, b: string): boolean => a === b || identityOf(a) === identityOf(b)

/** As `pathFrom`, if `path` or a folder above it is the same place as `folder`. Otherwise `undefined`. */
export function pathWithin(folder: string, path: string): string | undefined {
  if (isSpeltWithin(path, folder)) return pathFrom(folder, path)
  const identity = identityOf(folder)
  for (let at = path; isAbsolute(at); at = dirname(at)) {
    if (identityOf(at) === identity) return pathFrom(at, path)
    if (at === dirname(at)) break
  }
  return undefined
}

export const isWithin = (path: string, folder: string): boolean => pathWithin(folder, path) !== undefined

/**
 * Gives a function that spells the names of a path from `folder` as listings do. The system may also find them in
 * another case or Unicode form, or by a short name. Names that it does not find stay as they are.
 */
export function listedSpelling(folder: string): (names: readonly string[]) => string[] {
  const listings = new Map<string, Set<string>>()
  const spell = (parent: string, name: string): string => {
    try {
      if (name === '..' || !lstatSync(join(parent, name), { throwIfNoEntry: false })) return name
      const listing = listings.get(parent) ?? new Set(readdirSync(parent))
      listings.set(parent, listing)
      if (listing.has(name)) return name
      const same = [...listing].filter(each => isSamePlace(join(parent, each), join(parent, name)))
      // Hard links have one inode under unlike names.
      return same.find(each => folded(each) === folded(name)) ?? (same.length === 1 ? same[0] : name)
    } catch {
      // The call that needs the folder is about to report why it cannot be listed.
      return name
    }
  }
  return names => names.reduce<string[]>((above, name) => [...above, spell(join(folder, ...above), name)], [])
}

/** For the Cache and the commands. cacache's functions take `~` as a name. */
export function userPath(path: unknown, name: string): string {
  return systemPath(expandHome(checkPath(path, name)))
}

/** With symlinks resolved, as far as the path exists. */
export function realPathOf(path: string): string {
  try {
    return realpathSync.native(path)
  } catch {
    // It does not exist yet, or the call that needs it is about to report why not.
    return dirname(path) === path ? path : join(realPathOf(dirname(path)), basename(path))
  }
}

export interface CacheFolder {
  /** Absolute. */
  readonly root: string
  /** As `path.join` would spell what the caller gave. cacache's results name paths this way. */
  readonly spelling: string
}

let last: { given: unknown; cwd?: string; folder: CacheFolder } | undefined

export function cacheFolderOf(cache: unknown): CacheFolder {
  if (last && cache === last.given && (last.cwd === undefined || last.cwd === process.cwd())) return last.folder
  const given = checkPath(cache, 'The cache folder')
  const meant = systemPath(given)
  const path = normalize(meant === absolutePath(given) ? given : meant)
  const spelling = path.endsWith(sep) && path !== parse(path).root ? path.slice(0, -1) : path
  const folder = { root: resolve(spelling), spelling }
  last = { given: cache, cwd: isAbsolute(given) && folder.root === spelling ? undefined : process.cwd(), folder }
  return folder
}

export const rootOf = (cache: unknown): string => cacheFolderOf(cache).root
