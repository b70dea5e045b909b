// Paths that users give. Each is fixed when the call is made, so that a later `chdir` cannot move it.
import { existsSync, realpathSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, dirname, isAbsolute, join, normalize, parse, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { badOption } from '../base/errors'

export function checkPath(path: unknown, name: string): string {
  if (path instanceof URL) return fileURLToPath(path)
  const text = Buffer.isBuffer(path) ? path.toString() : path
  if (typeof text !== 'string' || text === '' || text.includes('\0')) throw badOption(name, 'a path', path)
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

/** For the Cache and the commands. cacache's functions take `~` as a name. */
export function userPath(path: unknown, name: string): string {
  return absolutePath(expandHome(checkPath(path, name)))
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
  const path = normalize(checkPath(cache, 'The cache folder'))
  const spelling = path.endsWith(sep) && path !== parse(path).root ? path.slice(0, -1) : path
  const folder = { root: resolve(spelling), spelling }
  last = { given: cache, cwd: folder.root === spelling ? undefined : process.cwd(), folder }
  return folder
}

export const rootOf = (cache: unknown): string => cacheFolderOf(cache).root
