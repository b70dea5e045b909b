// Listing a folder that is to become a tree.

import { constants } from 'node:fs'
import { sep } from 'node:path'
import { codedError } from '../../../base/errors'
import { pathIn } from '../manifest'
import { expectHelp } from '../../../fs/workers/bulk'
import { isDraftName } from '../../../fs/claim'
import { withDescriptor } from '../../../fs/descriptors'
import { exactTarget, isGarbledName, mayBeGarbled } from '../../../fs/exact-names'
import { changedWhileRead, isUnchanged } from '../../../fs/file-source'
import { hasSettled } from '../../../fs/files'
import { io } from '../../../fs/io'
import { isSamePlace, realPathOf } from '../../../fs/paths'
import { FileStat, statAll } from '../../../fs/workers/stat-all'
import type { RemoteFolders } from '../cache-paths'
import { type Selection, selectionOf } from '../selection'

export interface Found {
  /** The path in the tree. */
  path: string
  /** The path on disk. */
  source: string
  stat: FileStat
  /** The target, for a symlink. */
  target?: string
}

export const isExecutable = (stat: FileStat): boolean => (stat.mode & 0o100) !== 0

/** A worker that is started once this many files are found is ready when they are to be looked at. */
const WORTH_HELP = 4000

interface ScanOptions extends RemoteFolders {
  signal?: AbortSignal
  selection?: Selection
  /** The cache's folder, which is left out. */
  cache?: string
  /** Called for each folder that is listed, selected or not. */
  onFolder?: (source: string) => void
}

const notUtf8 = (what: string, path: string): Error =>
  codedError('EBADTREE', `${what} ${path} is not UTF-8, so it cannot be kept exactly; exclude it, or change it`, {
    path,
  })

/** Asked of what a listing calls a symlink: Windows calls every reparse point one, such as a folder that OneDrive syncs. */
const isTrueFolder = async (path: string): Promise<boolean> => Boolean((await io.lstat(path))?.isDirectory())

/** What is selected in `folder`, in the manifest's order. It follows no symlink, and passes over sockets, as tar does. */
export async function scanFolder(
  folder: string,
  { signal, selection = selectionOf({}), cache, remoteFolders = [], onFolder }: ScanOptions,
): Promise<Found[]> {
  const paths: string[] = []
  const caches = new Map<string, FileStat | undefined>(cache === undefined ? [] : [[cache, await io.stat(cache)]])
  // A remote that is out of reach must not fail a put.
  const statOfRemote = async (path: string): Promise<FileStat | undefined> => io.stat(path)
  for (const path of remoteFolders) caches.set(path, await statOfRemote(path).catch(() => undefined))
  const isCache = async (source: string): Promise<boolean> => {
    const stat = caches.size > 0 ? await io.lstat(source) : undefined
    return [...caches].some(([path, its]) => its && its.ino === stat?.ino && isSamePlace(source, realPathOf(path)))
  }
  const scan = async (directory: string, prefix: string): Promise<void> => {
    signal?.throwIfAborted()
    onFolder?.(directory)
    for (const entry of await withDescriptor(() => io.readdir(directory, { withFileTypes: true }))) {
      const [path, before] = [prefix + entry.name, paths.length]
      const verdict = selection.isWhole ? 'all' : selection.verdictOn(path)
      if (verdict === 'none' || entry.isSocket() || isDraftName(entry.name)) continue
      const isFolder = entry.isSymbolicLink() ? await isTrueFolder(directory + sep + entry.name) : entry.isDirectory()
      const isWanted = verdict === 'all' || isFolder
      if (isWanted && mayBeGarbled(entry.name) && (await isGarbledName(directory, entry.name)))
        throw notUtf8('The name of', directory + sep + entry.name)
      if (isFolder && (await isCache(directory + sep + entry.name))) continue
      if (isFolder) await scan(directory + sep + entry.name, `${path}/`)
      if ((verdict === 'all' || paths.length > before) && paths.push(path) === WORTH_HELP) expectHelp()
    }
  }
  await scan(folder, '')
  const sources = paths.sort().map(path => pathIn(folder, path))
  const found = (await statAll('lstat', sources, signal)).map((stat, at): Found => {
    if (stat) return { path: paths[at], source: sources[at], stat }
    throw codedError('EBADTREE', `${sources[at]} vanished while it was read`, { path: sources[at] })
  })
  for (const link of found.filter(({ stat }) => stat.isSymbolicLink())) {
    link.target = await exactTarget(link.source)
    if (link.target === undefined) throw notUtf8('The target of', link.source)
    if (!isUnchanged(link.stat, await io.lstat(link.source))) throw changedWhileRead(link.source)
  }
  return found
}

/** A folder's times are left out, because they also move when something that is not selected comes or goes. */
const isSameItem = (one: Found, other: Found | undefined): boolean =>
  one.path === other?.path &&
  (one.stat.isDirectory() ? one.stat.ino === other.stat.ino : isUnchanged(one.stat, other.stat))

export interface FolderListing {
  /** The stat of the folder itself. */
  top: FileStat
  found: Found[]
  /** The time before the first call. */
  began: number
  /** Whether this is known to be the folder as it was at that time: nothing in it had changed since shortly before. */
  isSettled: boolean
  /** Lists the folder again, and fails with EBADDATA if anything differs. */
  checkUnchanged(): Promise<void>
}

/** Like `scanFolder`, for a folder that others may be writing to. A listing takes time, so it can mix two versions. */
export async function listLiveFolder(given: string, options: ScanOptions): Promise<FolderListing> {
  const began = Date.now()
  // A symlink on the way may be pointed elsewhere meanwhile.
  const real = (await io.stat(given)) && realPathOf(given)
  const folder = real && !mayBeGarbled(real) ? real : given
  const before = await io.stat(folder)
  const listed: string[] = []
  const found = await scanFolder(folder, { ...options, onFolder: source => listed.push(source) })
  const folders = await statAll('stat', listed, options.signal)
  const [top] = folders
  if (!top || top.ino !== before?.ino) throw changedWhileRead(folder)
  return {
    top,
    found,
    began,
    isSettled: [...folders, ...found.map(({ stat }) => stat)].every(stat => stat && hasSettled(stat, began)),
    async checkUnchanged() {
      const again = await scanFolder(folder, options)
      const changed = found.find((each, at) => !isSameItem(each, again[at])) ?? again.at(found.length)
      if (changed || (await io.stat(folder))?.ino !== top.ino) throw changedWhileRead(changed?.source ?? folder)
    },
  }
}

/** Whatever takes the file's place after it was listed, we neither follow it nor wait on it. */
export const READ_FLAGS = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0)
