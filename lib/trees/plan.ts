// What must change in a folder for it to hold a tree.

import { basename, sep } from 'node:path'
import { codedError } from '../base/errors'
import { type TreeFile, type TreeItem, digestOf, isFile, parentOf, pathIn } from '../entries/manifest'
import { expectWork, msForFiles } from '../files/bulk'
import { TEMP_PATIENCE } from '../files/claim'
import { listFolder } from '../files/files'
import { io } from '../files/io'
import { FileStat, statAll } from '../files/stat-all'
import { isAbandoned } from '../locks/liveness'
import { type PlacedItem, type RestoreOptions, type Tree, allowedMode, microsecondsOf } from './attributes'
import { Changes } from './changes'
import { compareFiles, looksLike } from './compare'
import { folded } from './lay-out'
import { isCacheFolder, isDraftName } from './scan'
import { readSeenFiles, signatureOf } from './seen-files'
import type { Verdict } from './selection'

export interface Plan {
  /** The tree's folders that are there, by path, the root ('') included. */
  folders: Map<string, FileStat>
  /** The items that are missing or differ, in the tree's order. */
  toPlace: PlacedItem[]
  /** Whole paths. */
  toRemove: string[]
}

interface Context {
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

/** Paths that a file system may take for one. Laying them out side by side is what shows whether it does. */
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
async function compare(
  { root, tree, dest, options, changes }: Context,
  top: FileStat,
): Promise<Plan & { inTheWay: string[] }> {
  const folders = new Map([['', top]])
  const alike = lookAlikes(tree.items)
  const firstFile = tree.items.find(isFile)
  const seen = firstFile && (await readSeenFiles(root, dest, digestOf(firstFile).algorithm))
  const [inPlace, unread, inTheWay] = [new Set<PlacedItem>(), [] as TreeFile[], [] as string[]]
  if (seen?.size === 0) expectWork(msForFiles(tree.items.filter(isFile)))
  await changes.open(dest, top)
  const others = []
  for (const item of tree.items) {
    if (!folders.has(parentOf(item.path))) continue
    const stat = item.type === 'directory' && (await io.lstat(pathIn(dest, item.path)))
    if (item.type !== 'directory') others.push(item)
    if (!stat || !stat.isDirectory()) continue
    await changes.open(pathIn(dest, item.path), stat)
    folders.set(item.path, stat)
  }
  const paths = others.map(item => pathIn(dest, item.path))
  for (const [at, stat] of (await statAll('lstat', paths, options.signal)).entries()) {
    const [item, path] = [others[at], paths[at]]
    if (!stat) continue
    if (stat.isDirectory()) await changes.open(path, stat)
    if (stat.isDirectory()) inTheWay.push(item.path)
    else if (alike.has(item.path) || !(await looksLike(item, path, stat)) || !hasAttributes(item, stat, options))
      continue
    else if (item.type !== 'file') inPlace.add(item)
    else if (seen?.get(item.path)?.[0] === item.integrity && seen.get(item.path)?.[2] === signatureOf(stat))
      inPlace.add(item)
    else unread.push(item)
  }
  ;(await compareFiles(dest, unread, options)).forEach((isSame, at) => isSame && inPlace.add(unread[at]))
  const toPlace = tree.items.filter(item => !inPlace.has(item) && (!folders.has(item.path) || alike.has(item.path)))
  return { folders, toPlace, toRemove: [], inTheWay }
}

/** What `clean` may remove at or below `path`, which the tree lacks. `isWhole` if that is all of it. */
async function removable(
  context: Context,
  path: string,
  verdict: Verdict,
): Promise<{ paths: string[]; isWhole: boolean }> {
  const { tree, dest, changes, root } = context
  const onDisk = pathIn(dest, path)
  const stat = verdict === 'none' ? undefined : await io.lstat(onDisk)
  const name = basename(onDisk)
  // The cache may be reached through a symlink here, and another restore may be under way.
  const isSpared = onDisk === root || (isDraftName(name) && !(await isAbandoned(onDisk, TEMP_PATIENCE)))
  const holdsCache = (root + sep).startsWith(onDisk + sep)
  const isCache = stat?.isDirectory() && (await isCacheFolder(onDisk, stat, root, await io.stat(root)))
  if (!stat || isSpared || isCache || (holdsCache && !stat.isDirectory())) return { paths: [], isWhole: false }
  if (!stat.isDirectory()) return { paths: verdict === 'all' ? [onDisk] : [], isWhole: verdict === 'all' }
  await changes.open(onDisk, stat)
  const inside = []
  for (const each of await listFolder(onDisk))
    inside.push(await removable(context, `${path}/${each}`, tree.selection.judge(`${path}/${each}`, verdict)))
  const isWhole = verdict === 'all' && inside.every(each => each.isWhole)
  return { paths: isWhole ? [onDisk] : inside.flatMap(({ paths }) => paths), isWhole }
}

async function extras(context: Context, folders: Plan['folders']): Promise<string[]> {
  const { tree, dest } = context
  const named = new Set(tree.items.map(({ path }) => path))
  let byFolded: Map<string, string> | undefined
  const found = []
  for (const folder of folders.keys()) {
    for (const name of await listFolder(pathIn(dest, folder))) {
      const path = folder === '' ? name : `${folder}/${name}`
      if (named.has(path)) continue
      // Where case is ignored, this may be one of the tree's items under another spelling.
      const twin = (byFolded ??= new Map([...named].map(each => [folded(each), each]))).get(folded(path))
      const stat = twin !== undefined && (await io.lstat(pathIn(dest, twin)))
      if (stat && !(await listFolder(pathIn(dest, folder))).includes(basename(twin))) continue
      for (const each of (await removable(context, path, tree.selection.verdictOn(path))).paths) found.push(each)
    }
  }
  return found
}

/** Changes nothing but the modes of folders that their owner could not enter, so a conflict is found before the first move. */
export async function planRestore(context: Context, top: FileStat): Promise<Plan> {
  const { tree, dest, options } = context
  const { inTheWay, ...plan } = await compare(context, top)
  for (const path of inTheWay) {
    const onDisk = pathIn(dest, path)
    const isFree = options.clean
      ? (await removable(context, path, tree.selection.verdictOn(path))).isWhole
      : (await listFolder(onDisk)).length === 0
    if (!isFree)
      throw codedError('EBADTREE', `The tree has a file at ${onDisk}, where there is a folder with other files`, {
        path: onDisk,
      })
  }
  return options.clean ? { ...plan, toRemove: await extras(context, plan.folders) } : plan
}
