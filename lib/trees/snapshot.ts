// A folder becomes content, and a manifest that lists it.
import { type Stats, constants } from 'node:fs'
import { sep } from 'node:path'
import { FILE_CONCURRENCY, mapAll } from '../base/concurrency'
import { codedError } from '../base/errors'
import { type LongCallOptions, track } from '../base/progress'
import { type SizeLimit, checkLimit } from '../content/checks'
import { formatIntegrity } from '../content/digest'
import type { Pins } from '../content/pins'
import { storeContent } from '../content/publish'
import { type TreeItem, encodeManifest } from '../entries/manifest'
import { withDescriptor } from '../files/descriptors'
import { fileData } from '../files/file-source'
import { folderSizeLike, inWholeBlocks } from '../files/files'
import { io } from '../files/io'

/** Whatever takes the file's place after it was listed, we neither follow it nor wait on it. */
const READ_FLAGS = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0)

export interface Found {
  /** In the tree. */
  path: string
  /** On disk. */
  source: string
  stat: Stats
}

export const isExecutable = (stat: Stats): boolean => (stat.mode & 0o100) !== 0

/** All that is in `folder`, parents first. Follows no symlink, and leaves out the folder `except`. */
export async function scanFolder(folder: string, signal?: AbortSignal, except?: Stats): Promise<Found[]> {
  const found: Found[] = []
  const scan = async (directory: string, prefix: string): Promise<void> => {
    signal?.throwIfAborted()
    for (const name of await withDescriptor(() => io.readdir(directory))) {
      const source = directory + sep + name
      const stat = await io.lstat(source)
      if (!stat)
        throw codedError('EBADTREE', `${source} vanished while it was read, or its name is not UTF-8`, { path: source })
      if (stat.ino === except?.ino && stat.dev === except.dev) continue
      found.push({ path: prefix + name, source, stat })
      if (stat.isDirectory()) await scan(source, `${prefix}${name}/`)
    }
  }
  await scan(folder, '')
  return found
}

const LEAF_FOLDERS = 256 * 256

/** Each file takes whole blocks, and a folder of its own until there are many. */
async function diskUseOf(found: Found[], folder: string): Promise<number> {
  const files = found.filter(({ stat }) => stat.isFile())
  return files.reduce(
    (total, { stat }) => total + inWholeBlocks(stat.size),
    Math.min(files.length, LEAF_FOLDERS) * (await folderSizeLike(folder)),
  )
}

export interface SnapshotOptions extends LongCallOptions {
  algorithm: string
  /** For the files together. */
  limit?: SizeLimit
  /** For their disk use, which for small files is many times their size. */
  maxSize?: number
}

/** Stores the folder's files, pinned, and returns the manifest. A cache inside the folder is left out. */
export async function snapshot(pins: Pins, folder: string, options: SnapshotOptions): Promise<Buffer> {
  const { signal, limit, maxSize, algorithm } = options
  const found = await scanFolder(folder, signal, await io.stat(pins.writer.root))
  const special = found.find(({ stat }) => !stat.isFile() && !stat.isDirectory() && !stat.isSymbolicLink())
  if (special) {
    throw codedError('EBADTREE', `${special.source} is a socket, pipe or device, which a tree cannot hold`, {
      path: special.source,
    })
  }
  const size = found.reduce((total, { stat }) => total + (stat.isFile() ? stat.size : 0), 0)
  checkLimit(size, limit)
  if (maxSize !== undefined) checkLimit(await diskUseOf(found, folder), { bytes: maxSize, name: 'maxSize' })
  const onBytes = track(options, 'storing', 'bytes', size)
  return encodeManifest(
    await mapAll(found, FILE_CONCURRENCY, async ({ path, source, stat }): Promise<TreeItem> => {
      if (stat.isDirectory()) return { path, type: 'directory' }
      if (stat.isSymbolicLink()) return { path, type: 'symlink', target: await io.readlink(source) }
      const staged = await storeContent(pins, await fileData(source, stat, READ_FLAGS), {
        algorithms: [algorithm],
        limit,
        signal,
        onBytes,
      })
      return {
        path,
        type: 'file',
        integrity: formatIntegrity(staged.digests),
        size: staged.size,
        executable: isExecutable(stat),
      }
    }),
  )
}
