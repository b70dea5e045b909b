// What dead processes and other programs leave in `tmp/` and `hashkeep-v1/`.
import { basename, sep } from 'node:path'
import { unless } from '../base/awaitable'
import { TEMP_STALE_AFTER, isClaim, isDraftName } from '../fs/claim'
import { bestEffort, diskSizeOf, diskSizeOfTree, listFolder, removeIfEmpty, removeTree } from '../fs/files'
import { io } from '../fs/io'
import { tempFolder } from '../fs/temp'
import { type Writer, inRoot } from '../fs/writer'
import { listNotes, NOTE_LIFE, outboxFolder } from '../core/entries/outbox'
import { isAbandoned } from '../core/locks/liveness'
import { LASTING, liveClaims, locksFolder, stateFolder } from '../core/locks/lock'
import { attempt, type OnFailure, warnOfFailure } from './doubt'
import { isCacacheTemp } from './own-names'
import type { Extension } from './extension'
import type { Survey } from './survey/survey'

export interface Leftover {
  path: string
  diskSize: number
  remove(): Promise<unknown>
}

/** What may go from `tmp/` besides our own: `'all'`, or cacache's that have not changed for this many milliseconds. */
export type ForeignTemp = 'all' | number

async function changedSince(path: string, time: number): Promise<boolean> {
  const stat = await io.lstat(path)
  if (!stat || stat.mtimeMs > time) return stat !== undefined
  if (!stat.isDirectory()) return false
  for (const name of await listFolder(path)) if (await changedSince(path + sep + name, time)) return true
  return false
}

async function isRemovableTemp(path: string, foreign: ForeignTemp): Promise<boolean> {
  if (foreign === 'all') return true
  const stat = await io.lstat(path)
  if (!stat || !isCacacheTemp(basename(path), stat)) return false
  return foreign === 0 || !(await changedSince(path, Date.now() - foreign))
}

async function abandonedTemp(root: string, foreign: ForeignTemp, onFailure: OnFailure): Promise<string[]> {
  const folder = tempFolder(root)
  // Behind a symlink is somebody's shared temp folder, where only our own files are ours to delete.
  const shared = (await io.lstat(folder))?.isSymbolicLink()
  const abandoned = []
  for (const name of await listFolder(folder)) {
    const path = folder + sep + name
    const isGone = async (): Promise<boolean> =>
      isClaim(name) ? isAbandoned(path, TEMP_STALE_AFTER) : !shared && isRemovableTemp(path, foreign)
    if (await attempt(path, onFailure, isGone)) abandoned.push(path)
  }
  return abandoned
}

export async function findLeftovers(
  writer: Writer,
  extension: Extension,
  foreign: ForeignTemp,
  onFailure: OnFailure,
): Promise<Leftover[]> {
  const { root } = writer
  const leftovers: Leftover[] = []
  const add = async (path: string, remove: () => Promise<unknown>): Promise<void> => {
    // A leftover that cannot be measured is still listed, so that the failure to remove it is reported.
    const diskSize = (await unless(['EACCES'], () => diskSizeOfTree(path))) ?? 0
    if (await io.lstat(path)) leftovers.push({ path, diskSize, remove })
  }
  const temp = await attempt(tempFolder(root), onFailure, () => abandonedTemp(root, foreign, onFailure))
  for (const path of temp ?? []) await attempt(path, onFailure, () => add(path, () => removeTree(path)))
  const others = await attempt(stateFolder(root), onFailure, () => extension.leftovers(writer, onFailure))
  for (const { path, remove } of others ?? []) await attempt(path, onFailure, () => add(path, remove))
  for (const { path } of (await attempt(outboxFolder(root), onFailure, () => listNotes(root))) ?? [])
    await attempt(
      path,
      onFailure,
      async () => (await changedSince(path, Date.now() - NOTE_LIFE)) || add(path, () => removeTree(path)),
    )
  return leftovers
}

/** Removes the leftovers and the locks of dead processes. Returns the leftovers that it removed. */
export async function removeLeftovers(
  writer: Writer,
  extension: Extension,
  foreign: ForeignTemp,
  onFailure: OnFailure,
): Promise<Leftover[]> {
  const removed: Leftover[] = []
  for (const leftover of await findLeftovers(writer, extension, foreign, onFailure)) {
    await attempt(leftover.path, onFailure, () => leftover.remove().then(() => removed.push(leftover)))
  }
  const locks = locksFolder(writer.root)
  for (const name of (await attempt(locks, onFailure, () => listFolder(locks))) ?? []) {
    const path = locks + sep + name
    await attempt(path, onFailure, async () => {
      if (!isDraftName(name)) await unless(['ENOTDIR'], () => liveClaims(writer.root, { name, staleAfter: LASTING }))
      else if (await isAbandoned(path, TEMP_STALE_AFTER)) await removeTree(path)
    })
  }
  return removed
}

/** Removes what was made from a blob that is now gone. */
export async function removeDerivedFiles(survey: Survey, onFailure: OnFailure): Promise<void> {
  for (const { digest, path } of await survey.derivedFiles()) {
    if (!(await survey.oddities.mayExist([digest]))) await attempt(path, onFailure, () => removeTree(path))
  }
}

/** Removes the empty working folders, once the maintenance lock is released. Each is made again when it is needed. */
export async function removeIdleFolders(root: string, extension: Extension): Promise<void> {
  for (const folder of [
    tempFolder(root),
    outboxFolder(root),
    ...extension.stateFolders(root),
    locksFolder(root),
    stateFolder(root),
  ]) {
    await bestEffort(() => removeIfEmpty(folder))
  }
}

/** Disk use that every cache has, whatever it holds. */
export async function overheadOf(root: string): Promise<number> {
  const state = stateFolder(root)
  const stateFiles = ((await attempt(state, warnOfFailure, () => listFolder(state))) ?? [])
    .map(name => state + sep + name)
    .filter(path => path !== locksFolder(root))
  const paths = [
    root,
    inRoot(root, 'CACHEDIR.TAG'),
    inRoot(root, '_lastverified'),
    ...(stateFiles.length > 0 ? [state] : []),
    ...stateFiles,
  ]
  const stats = await Promise.all(paths.map(path => attempt(path, warnOfFailure, () => io.stat(path))))
  return stats.reduce((total, stat) => total + (stat ? diskSizeOf(stat) : 0), 0)
}
