// Listing a folder that is to become a tree.
import type { Stats } from 'node:fs'
import { sep } from 'node:path'
import { codedError } from '../base/errors'
import { isClaim } from '../files/claim'
import { withDescriptor } from '../files/descriptors'
import { io } from '../files/io'
import { realPathOf } from '../files/paths'
import { type Selection, type Verdict, selectionOf } from './selection'

export interface Found {
  /** In the tree. */
  path: string
  /** On disk. */
  source: string
  stat: Stats
}

export const isExecutable = (stat: Stats): boolean => (stat.mode & 0o100) !== 0

export const isSameFile = (a: Stats, b: Stats | undefined): boolean => a.ino === b?.ino && a.dev === b.dev

/** What a restore, under way or killed, has beside the files that it replaces. */
export const isDraftName = (name: string): boolean => name.startsWith('.hk.') && isClaim(name)

interface ScanOptions {
  signal?: AbortSignal
  selection?: Selection
  /** The cache's folder, which is left out. */
  cache?: string
}

/** What is selected in `folder`, in the manifest's order. It follows no symlink, and passes over sockets, as tar does. */
export async function scanFolder(
  folder: string,
  { signal, selection = selectionOf({}), cache }: ScanOptions,
): Promise<Found[]> {
  const found: Found[] = []
  const cacheStat = cache === undefined ? undefined : await io.stat(cache)
  // Where inode numbers are too long for a number, two folders can seem to share one.
  const isCache = ({ source, stat }: Found): boolean =>
    isSameFile(stat, cacheStat) &&
    (Number.isSafeInteger(stat.ino) || realPathOf(source) === realPathOf(cache as string))
  const scan = async (directory: string, prefix: string, ofParent: Verdict): Promise<void> => {
    signal?.throwIfAborted()
    for (const name of await withDescriptor(() => io.readdir(directory))) {
      const [path, source] = [prefix + name, directory + sep + name]
      const verdict = selection.judge(path, ofParent)
      if (verdict === 'none' || isDraftName(name)) continue
      const stat = await io.lstat(source)
      if (!stat)
        throw codedError('EBADTREE', `${source} vanished while it was read, or its name is not UTF-8`, { path: source })
      const [item, before] = [{ path, source, stat }, found.length]
      if (stat.isSocket() || isCache(item)) continue
      if (stat.isDirectory()) await scan(source, `${path}/`, verdict)
      if (verdict === 'all' || found.length > before) found.push(item)
    }
  }
  await scan(folder, '', selection.verdictOn(''))
  return found.sort((a, b) => (a.path < b.path ? -1 : 1))
}
