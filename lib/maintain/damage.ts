// A thing of the wrong kind at one of the cache's own paths. It holds none of our data, and blocks what belongs there.
import { sep } from 'node:path'
import { unless } from '../base/awaitable'
import { listFolder, NO_FOLDER, removeFile, removeIfEmpty, removeTree } from '../fs/files'
import { io } from '../fs/io'
import { attempt, type OnFailure } from './doubt'

/** A dangling symlink is damage, except for a 'folder', which may be on a disk that is not mounted. */
export type Kind = 'file' | 'folder' | 'working folder'

/** For each pattern of names in a folder, what belongs there, and what belongs in that. */
export type Layout = [name: RegExp, kind: Kind, inside?: Layout][]

const HASHED = /^[0-9a-f]{32}$/
const LOCK = /^(maintenance|commit|extract|lingering|[a-z]+-[0-9a-f]+)$/
const WORKING_STATE: Layout = [
  [/^locks$/, 'working folder', [[LOCK, 'working folder']]],
  [/^(usage|journal)$/, 'file'],
  [/^outbox$/, 'folder'],
]

/** What no maintenance can do without, so each run repairs it first. */
export const ESSENTIALS: Layout = [[/^hashkeep-v1$/, 'folder', WORKING_STATE]]

/** All but the index and the content, which the survey covers. `state` is what else is in the state folder. */
export const layoutWith = (state: Layout): Layout => [
  [/^hashkeep-v1$/, 'folder', [...WORKING_STATE, [/^scopes$/, 'folder', [[HASHED, 'folder']]], ...state]],
  [/^tmp$/, 'folder'],
  [/^(_lastverified|CACHEDIR\.TAG)$/, 'file'],
]

/** A symlink counts as what it leads to. Fails for a folder's that leads nowhere: what is there is unknown, not absent. */
export async function isWrongKind(path: string, kind: Kind): Promise<boolean> {
  const own = await unless(NO_FOLDER, () => io.lstat(path))
  if (!own) return false
  const follow = async (): Promise<typeof own | undefined> => io.stat(await io.realpath(path))
  const stat = own.isSymbolicLink()
    ? await unless(kind === 'folder' ? ['ELOOP'] : ['ELOOP', ...NO_FOLDER], follow)
    : own
  return !(kind === 'file' ? stat?.isFile() : stat?.isDirectory())
}

/** `unlink` cannot take a folder, nor `rmdir` a file, that another process has put there since. */
export async function removeIfWrongKind(path: string, kind: Kind): Promise<void> {
  if (!(await isWrongKind(path, kind))) return
  if (kind !== 'file' || !(await io.lstat(path))?.isDirectory()) return unless(['EISDIR'], () => removeFile(path))
  for (const name of await listFolder(path, NO_FOLDER)) await removeTree(path + sep + name)
  await unless(['ENOTDIR'], () => removeIfEmpty(path))
}

/** Needs no lock, because it may have to make way for one. */
export async function repair(folder: string, layout: Layout, onFailure: OnFailure): Promise<void> {
  for (const name of (await attempt(folder, onFailure, () => listFolder(folder, NO_FOLDER))) ?? []) {
    const [, kind, inside] = layout.find(([pattern]) => pattern.test(name)) ?? []
    const path = folder + sep + name
    if (kind) await attempt(path, onFailure, () => removeIfWrongKind(path, kind))
    if (inside) await repair(path, inside, onFailure)
  }
}
