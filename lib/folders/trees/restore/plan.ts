// What must change in a folder for it to hold a tree.

import { basename } from 'node:path'
import { codedError } from '../../../base/errors'
import { folded, mayBeGarbled } from '../../../fs/exact-names'
import { type TreeFile, type TreeItem, digestOf, isFile, parentOf, pathIn } from '../manifest'
import { expectWork, msForFiles } from '../../../fs/workers/bulk'
import { listFolder } from '../../../fs/files'
import { io } from '../../../fs/io'
import { FileStat, statAll } from '../../../fs/workers/stat-all'
import { type PlacedItem, type RestoreOptions, type Tree, allowedMode, microsecondsOf } from '../attributes'
import type { CacheRoleOf } from '../cache-paths'
import { Changes, isLeftover, leftoversIn } from './changes'
import { compareFiles, looksLike } from './compare'
import { isDraftName } from '../../../fs/claim'
import { REPOSITORY } from './projects'
import { readSeenFiles, signatureOf } from '../seen-files'

export interface Plan {
  /** The tree's folders that are there, by path, the root ('') included. */
  folders: Map<string, FileStat>
  /** The items that are missing or differ, in the tree's order. */
  toPlace: PlacedItem[]
  /** What is now at the path of an item in `toPlace`. */
  replaced: Map<string, FileStat>
  /** What the tree lacks and `clean` removes. Like the next two, these are paths in the tree. */
  toRemove: string[]
  /** `toRemove`, and the folders that a file replaces, with all that is in them. */
  deleted: string[]
  /** The `.git` folders and their like among all that is deleted, at any depth. */
  repositories: string[]
  /** Whole paths of what killed restores left. */
  leftovers: string[]
}

export interface RestoreContext {
  cacheRoleOf: CacheRoleOf
  root: string
  tree: Tree
  dest: string
  options: RestoreOptions
  changes: Changes
}

function hasAttributes(item: PlacedItem, stat: FileStat, { mode, modes, times }: RestoreOptions): boolean {
  if (times && item.mtime !== undefined && Math.abs(microsecondsOf(stat) - item.mtime) > 1) return false
  if (item.type !== 'file') return true
  // It may be a link to the cache's copy, which a copy must not be.
  if (stat.nlink > 1 && mode !== 'link') return false
  if (process.platform === 'win32') return true
  return modes && item.mode !== undefined
    ? (stat.mode & 0o7777) === item.mode
    : (stat.mode & 0o077 & ~allowedMode(item, false)) === 0
}

/** Paths that a file system may treat as the same name. Only creating them side by side shows whether it does. */
function lookAlikes(items: readonly TreeItem[]): Set<string> {
  const [first, alike] = [new Map<string, string>(), new Set<string>()]
  for (const { path } of items) {
    const other = first.get(folded(path))
    if (other === undefined) first.set(folded(path), path)
    else alike.add(other).add(path)
  }
  return alike
}

/** Sorts the tree's items into those that are in place and those that are not. A symlink is never followed. */
async function compare({ root, tree, dest, options, changes }: RestoreContext, top: FileStat): Promise<Plan> {
  const folders = new Map([['', top]])
  const replaced = new Map<string, FileStat>()
  const alike = lookAlikes(tree.items)
  const firstFile = tree.items.find(isFile)
  const seen = firstFile && !options.rehash ? await readSeenFiles(root, dest, digestOf(firstFile).algorithm) : undefined
  const [inPlace, unread] = [new Set<PlacedItem>(), [] as TreeFile[]]
  if (!seen?.size) expectWork(msForFiles(tree.items.filter(isFile)))
  await changes.open(dest, top)
  const others = []
  for (const item of tree.items) {
    if (!folders.has(parentOf(item.path))) continue
    const stat = item.type === 'directory' && (await io.lstat(pathIn(dest, item.path)))
    if (item.type !== 'directory') others.push(item)
    if (stat && !stat.isDirectory()) replaced.set(item.path, stat)
    if (!stat || !stat.isDirectory()) continue
    await changes.open(pathIn(dest, item.path), stat)
    folders.set(item.path, stat)
  }
  const paths = others.map(item => pathIn(dest, item.path))
  for (const [at, stat] of (await statAll('lstat', paths, options.signal)).entries()) {
    const [item, path] = [others[at], paths[at]]
    if (!stat) continue
    replaced.set(item.path, stat)
    if (stat.isDirectory()) await changes.open(path, stat)
    else if (alike.has(item.path) || !(await looksLike(item, path, stat)) || !hasAttributes(item, stat, options))
      continue
    else if (item.type !== 'file') inPlace.add(item)
    else if (seen?.get(item.path)?.[0] === item.integrity && seen.get(item.path)?.[2] === signatureOf(stat))
      inPlace.add(item)
    else unread.push(item)
  }
  ;(await compareFiles(dest, unread, options)).forEach((isSame, at) => isSame && inPlace.add(unread[at]))
  const toPlace = tree.items.filter(item => !inPlace.has(item) && (!folders.has(item.path) || alike.has(item.path)))
  return { folders, toPlace, replaced, toRemove: [], deleted: [], repositories: [], leftovers: [] }
}

/** What `clean` may remove at or below `path`, which the tree lacks. `isWhole` if that is all of it. */
async function removable(
  context: RestoreContext,
  plan: Plan,
  path: string,
): Promise<{ paths: string[]; isWhole: boolean }> {
  const { tree, dest, changes, cacheRoleOf } = context
  const [onDisk, name] = [pathIn(dest, path), basename(path)]
  const kept = { paths: [], isWhole: false }
  if (isDraftName(name)) {
    // Otherwise another restore is under way.
    if (!(await isLeftover(onDisk))) return kept
    plan.leftovers.push(onDisk)
    return { paths: [], isWhole: true }
  }
  const verdict = tree.selection.verdictOn(path)
  if (verdict === 'none') return kept
  const stat = await io.lstat(onDisk)
  // A name that is not UTF-8 cannot be looked into, and can go only with its folder.
  if (!stat && mayBeGarbled(name) && verdict === 'all') return { paths: [path], isWhole: tree.selection.isWhole }
  // No tree holds a socket, so that its absence from one says nothing.
  if (!stat || stat.isSocket()) return kept
  const role = cacheRoleOf(onDisk, stat)
  if (role && (role !== 'ancestor' || !stat.isDirectory())) return kept
  if (verdict === 'all' && REPOSITORY.test(name)) plan.repositories.push(path)
  if (!stat.isDirectory()) return verdict === 'all' ? { paths: [path], isWhole: true } : kept
  await changes.open(onDisk, stat)
  const inside = []
  for (const each of await listFolder(onDisk)) inside.push(await removable(context, plan, `${path}/${each}`))
  const isWhole = verdict === 'all' && !role && inside.every(each => each.isWhole)
  return { paths: isWhole ? [path] : inside.flatMap(({ paths }) => paths), isWhole }
}

async function extras(context: RestoreContext, plan: Plan): Promise<string[]> {
  const { tree, dest, cacheRoleOf } = context
  const named = new Set(tree.items.map(({ path }) => path))
  let byFolded: Map<string, string> | undefined
  const found = []
  const ofCache = new Set<string>()
  for (const [folder, stat] of plan.folders) {
    const role = cacheRoleOf(pathIn(dest, folder), stat)
    if ((role && role !== 'ancestor') || (folder !== '' && ofCache.has(parentOf(folder)))) {
      ofCache.add(folder)
      continue
    }
    for (const name of await listFolder(pathIn(dest, folder))) {
      const path = folder === '' ? name : `${folder}/${name}`
      if (named.has(path)) continue
      // Where case is ignored, this may be one of the tree's items under another spelling.
      const twin = (byFolded ??= new Map([...named].map(each => [folded(each), each]))).get(folded(path))
      const stat = twin !== undefined && (await io.lstat(pathIn(dest, twin)))
      if (stat && !(await listFolder(pathIn(dest, folder))).includes(basename(twin))) continue
      for (const each of (await removable(context, plan, path)).paths) found.push(each)
    }
  }
  return found
}

/** Changes nothing but the modes of folders that their owner could not enter, so a conflict is found before the first move. */
export async function planRestore(context: RestoreContext, top: FileStat): Promise<Plan> {
  const { dest, options } = context
  const plan = await compare(context, top)
  for (const [path, stat] of plan.replaced) {
    if (!stat.isDirectory()) continue
    const onDisk = pathIn(dest, path)
    const isEmpty = (await listFolder(onDisk)).length === 0
    const isFree = options.clean ? (await removable(context, plan, path)).isWhole : isEmpty
    if (!isFree)
      throw codedError('EBADTREE', `The tree has a file at ${onDisk}, where there is a folder with other files`, {
        path: onDisk,
      })
    if (!isEmpty) plan.deleted.push(path)
  }
  if (!options.clean) {
    for (const folder of plan.folders.keys()) plan.leftovers.push(...(await leftoversIn(pathIn(dest, folder))))
    return plan
  }
  const toRemove = await extras(context, plan)
  for (const path of toRemove.filter(mayBeGarbled).map(each => pathIn(dest, each)))
    if (!(await io.lstat(path)))
      throw codedError('EBADTREE', `clean cannot remove ${path}, because its name is not UTF-8`, { path })
  return { ...plan, toRemove, deleted: [...toRemove, ...plan.deleted] }
}
