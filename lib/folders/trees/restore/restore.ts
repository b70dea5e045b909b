// Restoring a tree: what differs is laid out and checked beside the destination, and only then moved in.

import { basename, dirname, join, resolve, sep } from 'node:path'
import { succeeds, unless } from '../../../base/awaitable'
import { hasCode } from '../../../base/errors'
import { retry } from '../../../base/retry'
import { newDraftPath, newToken, releaseClaim } from '../../../fs/claim'
import { listFolder, moveFolderIfFree, nearestFolder, optional, SETGID, setTime } from '../../../fs/files'
import { io } from '../../../fs/io'
import { followLinks } from '../../../fs/output-file'
import { removeTempTree } from '../../../fs/temp'
import { FileStat } from '../../../fs/workers/stat-all'
import { makeFolder, writerFor } from '../../../fs/writer'
import {
  allowedMode,
  type Attributes,
  type PlaceOptions,
  type RestoreOptions,
  selectedPart,
  subtree,
  type Tree,
  withParents,
} from '../attributes'
import { locateCache, type RemoteFolders } from '../cache-paths'
import { parentOf, pathIn } from '../manifest'
import { checkPatterns, selectionOf } from '../selection'
import { Changes, withLeftoversIn } from './changes'
import { checkPlan } from './guard'
import { layOut } from './lay-out'
import { type Plan, planRestore, type RestoreContext } from './plan'

/** A rename finds a folder where there was none, if another restore is at work. */
const FOLDER_EXISTS = ['ENOTEMPTY', 'EEXIST', ...(process.platform === 'win32' ? ['EPERM'] : [])]
const RETRIES = 4

type Restore = Omit<RestoreContext, 'cacheRoleOf'> & { options: RemoteFolders }

/** Whether two folders are on one mount. Renaming an absent file tells, since the system reports EXDEV before ENOENT. */
async function canRename(from: string, to: string): Promise<boolean> {
  const absent = `${sep}.${newToken()}`
  try {
    await io.rename(from + absent, to + absent)
    return true
  } catch (error) {
    return hasCode(error, 'ENOENT')
  }
}

/** `undefined` if what is made in the folder gets the group of its maker. */
async function groupGivenBy(folder: string): Promise<number | undefined> {
  const stat = await io.stat(folder)
  return stat && stat.mode & SETGID ? stat.gid : undefined
}

/** A new folder with the destination's mount and group: beside it if that works, and otherwise inside. */
async function makeStaging(dest: string, changes: Changes): Promise<string> {
  const make = async (beside: string): Promise<string> => {
    const staging = changes.scratchBeside(beside)
    // Private, but with the setgid bit and default rights that its parent gives.
    await io.mkdir(staging, 0o700)
    return staging
  }
  const beside =
    (await canRename(dirname(dest), dest)) &&
    (await groupGivenBy(dirname(dest))) === (await groupGivenBy(dest)) &&
    (await unless(['EACCES', 'EPERM', 'EROFS'], () => make(dest)))
  return beside || make(join(dest, 'inside'))
}

async function merge({ root, tree, dest, changes, options }: Restore, plan: Plan): Promise<void> {
  const { folders, toPlace, toRemove } = plan
  const staging = toPlace.length === 0 ? '' : await makeStaging(dest, changes)
  if (staging)
    await layOut(root, withParents(tree, toPlace), staging, options, tree.placeFiles, { dest, items: tree.items })
  options.signal?.throwIfAborted()
  for (const path of toRemove) await changes.remove(pathIn(dest, path))
  for (const item of toPlace.filter(({ path }) => folders.has(parentOf(path)) && !folders.has(path))) {
    const [to, isFolder] = [pathIn(dest, item.path), item.type === 'directory']
    if (await succeeds(['EXDEV'], () => changes.place(pathIn(staging, item.path), to, isFolder))) continue
    // Something else is mounted inside the destination, so this part is laid out again there.
    const [nearby, name] = [changes.scratchBeside(to), basename(to)]
    const below = subtree(tree, item.path).items.map(each => ({ ...each, path: `${name}/${each.path}` }))
    await io.mkdir(nearby, 0o700)
    await layOut(root, [{ ...item, path: name }, ...below], nearby, options, tree.placeFiles, { dest: dirname(to) })
    await changes.place(join(nearby, name), to, isFolder)
  }
}

/** Sets folders' times and modes. This comes last, deepest first: filling a folder changes its time, and its mode may deny access. */
async function finishFolders({ tree, dest, changes, options }: Restore, existing: Plan['folders']): Promise<void> {
  const { opened } = changes
  // The folder that a selection was made from is not itself part of the tree.
  const top = existing.has('') && tree.selection.verdictOn('') !== 'all' ? {} : tree.top
  const folders = new Map<string, Attributes & { path?: string }>([...opened.keys()].map(path => [path, {}]))
  folders.set(dest, { ...top, path: '' })
  for (const item of tree.items) if (item.type === 'directory') folders.set(pathIn(dest, item.path), item)
  for (const [path, folder] of [...folders].sort(([a], [b]) => b.length - a.length)) {
    const stat = folder.path === undefined ? undefined : existing.get(folder.path)
    const before = opened.get(path) ?? (stat && stat.mode & 0o7777)
    // A folder that only leads to what was selected holds other files too, whose readers must not lose their rights.
    const isSelected = folder.path !== undefined && tree.selection.verdictOn(folder.path) === 'all'
    const allowed = allowedMode(isSelected ? folder : {}, false)
    const narrowed = before === undefined || process.platform === 'win32' ? undefined : before & (0o7000 | allowed)
    const exact = options.modes ? folder.mode : undefined
    const mode = exact === undefined ? narrowed : exact | ((before ?? (await io.lstat(path))?.mode ?? 0) & SETGID)
    // Another user's folder, such as a volume's root, keeps its time and mode. One that was opened may have been removed.
    await unless(['EPERM', 'ENOENT'], async () => {
      if (options.times) await setTime(path, folder)
      if (mode === undefined || (mode === before && !opened.has(path))) return
      await (exact === undefined ? optional(() => io.chmod(path, mode)) : io.chmod(path, mode))
    })
  }
}

/** False if the folder is there after all, and so must be restored over. */
async function restoreIntoNewFolder({ root, tree, dest, options }: Restore, beside?: string): Promise<boolean> {
  // Node's permission model may allow the destination, and nothing beside it.
  if (!beside || process.permission?.has('fs.write', join(dirname(dest), newToken())) === false) {
    await makeFolder(writerFor(root), dest)
    return false
  }
  const staging = newDraftPath(join(beside, 'beside'))
  let isMoved = false
  try {
    await io.mkdir(staging, allowedMode(tree.top, false))
    await layOut(root, tree.items, staging, options, tree.placeFiles, { dest })
    options.signal?.throwIfAborted()
    if (beside !== dirname(dest)) await makeFolder(writerFor(root), dirname(dest))
    return (isMoved = await moveFolderIfFree(staging, dest))
  } finally {
    if (isMoved) releaseClaim(staging)
    else await removeTempTree(staging)
  }
}

async function restoreOver(given: Restore): Promise<void> {
  const { root, options, changes } = given
  const dest = await io.realpath(given.dest)
  const context = { ...given, dest, cacheRoleOf: await locateCache(root, options.remoteFolders ?? []) }
  const existing: Plan['folders'] = new Map()
  const planAndMerge = async (): Promise<void> => {
    const plan = await planRestore(context, (await io.stat(dest)) as FileStat)
    await checkPlan(context, plan)
    changes.discard(plan.leftovers)
    for (const [folder, stat] of plan.folders) existing.set(folder, stat)
    await merge(context, plan)
  }
  try {
    await retry(planAndMerge, { retries: RETRIES, when: error => hasCode(error, ...FOLDER_EXISTS) })
  } catch (error) {
    await changes.rollBack()
    throw error
  }
  await changes.commit().finally(() => finishFolders(context, existing))
}

/** If content that it needs is missing or corrupt it fails with ENOENT or EINTEGRITY. After any failure but one to remove what was replaced, `dest` is as it was. */
export async function restore(
  root: string,
  whole: Tree,
  dest: string,
  options: RestoreOptions & PlaceOptions & RemoteFolders,
): Promise<void> {
  const tree = selectedPart(whole, selectionOf(checkPatterns(dest, options)))
  const { path, stat } = await followLinks(resolve(dest))
  // Fails with the system's own ENOTDIR.
  if (stat && !stat.isDirectory()) await listFolder(path)
  const changes = new Changes()
  const given = { root, tree, dest: path, options, changes }
  const beside = await unless(['ERR_ACCESS_DENIED'], () => nearestFolder(dirname(path)))
  await withLeftoversIn(beside, async leftovers => {
    changes.discard(leftovers)
    if (stat || !(await restoreIntoNewFolder(given, beside))) return restoreOver(given)
    if (options.modes || options.times) await finishFolders(given, new Map())
    await changes.commit()
  })
}
