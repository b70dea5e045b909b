// Listing a folder that is to become a tree.

import { constants } from 'node:fs'
import { sep } from 'node:path'
import type { Awaitable } from '../base/awaitable'
import { codedError } from '../base/errors'
import { pathIn } from '../entries/manifest'
import { expectHelp } from '../files/bulk'
import { isClaim } from '../files/claim'
import { withDescriptor } from '../files/descriptors'
import { isSameFile } from '../files/files'
import { io } from '../files/io'
import { FileStat, statAll } from '../files/stat-all'
import { type Selection, type Verdict, selectionOf } from './selection'

export interface Found {
  /** In the tree. */
  path: string
  /** On disk. */
  source: string
  stat: FileStat
}

export const isExecutable = (stat: FileStat): boolean => (stat.mode & 0o100) !== 0

/** `stat` is that of `path`, and `ofCache` that of `cache`. */
export function isCacheFolder(
  path: string,
  stat: FileStat | undefined,
  cache: string,
  ofCache: FileStat | undefined,
): Awaitable<boolean> {
  return (
    stat?.dev === ofCache?.dev &&
    isSameFile(stat, ofCache, () => [path, cache].map(each => io.stat(each, { bigint: true })))
  )
}

/** What a restore, under way or killed, has beside the files that it replaces. */
export const isDraftName = (name: string): boolean => name.startsWith('.hk.') && isClaim(name)

/** A worker that is started once this many files are found is ready when they are to be looked at. */
const WORTH_HELP = 4000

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
  const paths: string[] = []
  const cacheStat = cache === undefined ? undefined : await io.stat(cache)
  const isCache = async (source: string): Promise<boolean> =>
    cache !== undefined && isCacheFolder(source, await io.lstat(source), cache, cacheStat)
  const scan = async (directory: string, prefix: string, ofParent: Verdict): Promise<void> => {
    signal?.throwIfAborted()
    for (const entry of await withDescriptor(() => io.readdir(directory, { withFileTypes: true }))) {
      const [path, before] = [prefix + entry.name, paths.length]
      const verdict = selection.isWhole ? 'all' : selection.judge(path, ofParent)
      if (verdict === 'none' || entry.isSocket() || isDraftName(entry.name)) continue
      if (entry.isDirectory() && (await isCache(directory + sep + entry.name))) continue
      if (entry.isDirectory()) await scan(directory + sep + entry.name, `${path}/`, verdict)
      if ((verdict === 'all' || paths.length > before) && paths.push(path) === WORTH_HELP) expectHelp()
    }
  }
  await scan(folder, '', selection.verdictOn(''))
  const sources = paths.sort().map(path => pathIn(folder, path))
  return (await statAll('lstat', sources, signal)).map((stat, at) => {
    if (stat) return { path: paths[at], source: sources[at], stat }
    throw codedError('EBADTREE', `${sources[at]} vanished while it was read, or its name is not UTF-8`, {
      path: sources[at],
    })
  })
}

/** Whatever takes the file's place after it was listed, we neither follow it nor wait on it. */
export const READ_FLAGS = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0)
