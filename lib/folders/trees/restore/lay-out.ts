// A tree's items become files in a new, empty folder.
import { folded } from '../../../fs/exact-names'
import { type Stats, constants } from 'node:fs'
import { basename, dirname } from 'node:path'
import { codedError, describe, hasCode } from '../../../base/errors'
import { track } from '../../../base/progress'
import { MiB } from '../../../base/units'
import { checkBlob, type OpenBlob, openDigest } from '../../../core/content/read'
import { blobPath } from '../../../format/layout'
import { closing, openFile, withDescriptor } from '../../../fs/descriptors'
import {
  copyBytes,
  listFolder,
  optional,
  removeFile,
  removeIfEmpty,
  setTime,
  tryLink,
  writeAt,
} from '../../../fs/files'
import { io, pooledIo } from '../../../fs/io'
import { LongFile, SPARE_CHUNKS } from '../../../fs/long-file'
import { Symlinks } from '../../../fs/symlinks'
import { expectWork, msFor, msForFiles, runOnFiles, runWhole } from '../../../fs/workers/bulk'
import type { Job } from '../../../fs/workers/thread'
import { roomCheck } from '../../archives/limits'
import {
  allowedMode,
  type PlacedFile,
  type PlacedItem,
  type PlaceFiles,
  type PlaceOptions,
  type RestoreOptions,
} from '../attributes'
import { digestOf, isFile, pathIn, sizeOfTree, type TreeItem } from '../manifest'
import { unpackedIn } from '../packed-files'

/** Device names such as `aux.js` need no care, since Node gives Windows its paths in a form that takes them literally. */
const NOT_ON_WINDOWS = /[<>"|?*]|(?!\x7f)(?=\p{ASCII})\p{Cc}/u

export const allowedFor = (file: PlacedFile): number => allowedMode(file, !file.executable)

/** A link shares its mode and time with the cache's copy, and every empty file would be one, which tools then append to. */
function mayLink(file: PlacedFile, blob: { mode: number }, { mode, modes, times }: PlaceOptions): boolean {
  if (mode !== 'link' || times || file.size === 0 || file.executable) return false
  return modes && file.mode !== undefined
    ? (blob.mode & 0o7777) === file.mode
    : // A chmod of an earlier link has changed the cache's copy too.
      (blob.mode & 0o7777 & ~allowedFor(file)) === 0 && (blob.mode & 0o600) === 0o600
}

/** The system copies or clones it. It is the copy that gets checked, since that is what the user will read. */
async function copyLarge(blob: OpenBlob, path: string, signal?: AbortSignal): Promise<void> {
  const { mode, mtimeMs } = (await io.stat(path)) as Stats
  const isCopied = await optional(async () => {
    await withDescriptor(() => pooledIo.copyFile(blob.path, path, constants.COPYFILE_FICLONE))
    // The copy takes on the blob's mode, and on some systems its time.
    const copy = (await io.stat(path)) as Stats
    if (copy.mode !== mode) await io.chmod(path, mode & 0o777)
    if (copy.mtimeMs < mtimeMs) await io.utimes(path, Date.now() / 1000, Date.now() / 1000)
  })
  if (!isCopied) {
    await removeFile(path)
    await copyBytes(blob.path, path, mode, signal)
  }
  await checkBlob({ ...blob, bytes: undefined, file: new LongFile(path) }, signal)
}

async function placeFile(batch: FilesToPlace, file: PlacedFile, buffer: Buffer, signal?: AbortSignal): Promise<void> {
  const { root, options } = batch
  const path = pathIn(batch.folder, file.path)
  if (options.isJustStored && options.mode === 'link') {
    const source = blobPath(root, digestOf(file))
    const stat = await io.stat(source)
    if (stat?.size === file.size && mayLink(file, stat, options) && (await tryLink(source, path))) return
  }
  // The manifest's last use stands for the whole tree.
  const blob = await openDigest(unpackedIn(file) ?? root, digestOf(file), 'untouched', buffer)
  try {
    if (blob.size > file.size) {
      // Limits go by the manifest's sizes. If it is the blob that is wrong, this fails as damage.
      await checkBlob(blob, signal)
      throw codedError('EBADTREE', `The tree understates the size of ${describe(file.path)}`, { path: file.path })
    }
    if (mayLink(file, blob, options) && (await tryLink(blob.path, path)))
      return blob.file && (await checkBlob(blob, signal))
    const fd = await openFile(path, 'wx', allowedFor(file))
    await closing(fd, () => blob.bytes && writeAt(fd, null, blob.bytes))
  } finally {
    if (blob.file) await blob.file.close()
  }
  if (blob.file) await copyLarge(blob, path, signal)
  if (options.times || options.modes) await applyAttributes(path, file, options)
}

export async function applyAttributes(path: string, file: PlacedFile, options: PlaceOptions): Promise<void> {
  if (options.times) await setTime(path, file)
  if (options.modes && file.mode !== undefined) await io.chmod(path, file.mode)
}

/** Undoes a batch that had begun to place these files. */
export async function removePlaced({ folder, files }: { folder: string; files: PlacedFile[] }): Promise<void> {
  const listings = new Map<string, Set<string>>()
  for (const path of files.map(file => pathIn(folder, file.path))) {
    const names = listings.get(dirname(path)) ?? new Set(await listFolder(dirname(path)))
    listings.set(dirname(path), names)
    // Only under its very name: where case is ignored, the path may lead to another batch's file.
    if (names.has(basename(path))) await removeFile(path)
  }
}

interface FilesToPlace {
  root: string
  folder: string
  options: PlaceOptions
  files: PlacedFile[]
  /** Made first, in this order. */
  folders?: PlacedItem[]
}

async function makeFolders(folder: string, folders: readonly PlacedItem[]): Promise<void> {
  for (const item of folders) await io.mkdir(pathIn(folder, item.path), allowedMode(item, false))
}

export const placeFilesJob: Job<FilesToPlace, never[]> = {
  name: 'placeFiles',
  async run(batch, signal) {
    await makeFolders(batch.folder, batch.folders ?? [])
    const buffer = SPARE_CHUNKS.borrow()
    for (const file of batch.files) await placeFile(batch, file, buffer, signal)
    SPARE_CHUNKS.giveBack(buffer)
    return []
  },
  async undo(batch) {
    await removePlaced(batch)
    for (const { path } of batch.folders?.toReversed() ?? []) await removeIfEmpty(pathIn(batch.folder, path))
  },
}

/** A tree that takes less than this is one batch, folders and all. */
const WHOLE_TREE_MS = 40

/** The folder started empty, so what is in the way is another item of the tree. */
function explainClash(error: unknown, items: readonly TreeItem[], folder: string): unknown {
  const { path, dest = path } = error as { path?: string; dest?: string }
  const item = hasCode(error, 'EEXIST') && items.find(each => pathIn(folder, each.path) === dest)
  const other = item && items.find(each => each !== item && folded(each.path) === folded(item.path))
  if (!item || !other) return error
  const message = `The tree has both ${describe(other.path)} and ${describe(item.path)}, which this file system takes for one name`
  return codedError('EBADTREE', message, { path: item.path, cause: error })
}

/** Fewer repeated bytes than this are not worth a look at the disk. */
const FEW_REPEATS = 64 * MiB

/** A small tree can name one blob very many times. Only the repeats count, since a first copy may be a clone that takes no room. */
async function checkRoomForRepeats(files: PlacedFile[], folder: string): Promise<void> {
  if (sizeOfTree(files) <= FEW_REPEATS) return
  const seen = new Set<string>()
  const repeated = sizeOfTree(files.filter(({ integrity }) => seen.size === seen.add(integrity).size))
  if (repeated > FEW_REPEATS) (await roomCheck(folder, 'The tree'))(repeated)
}

/**
 * Every file is checked. Folders are left open to their owner, and with the time at which they were filled.
 * `final` says where the items will be moved, and among which others.
 */
export async function layOut(
  root: string,
  items: readonly PlacedItem[],
  folder: string,
  options: RestoreOptions & PlaceOptions,
  placeFiles?: PlaceFiles,
  final: { dest: string; items?: readonly TreeItem[] } = { dest: folder },
): Promise<void> {
  const { mode, modes, times, isJustStored } = options
  const files = items.filter(isFile) as PlacedFile[]
  const advance = track(options, 'restoring', 'bytes', sizeOfTree(files))
  const unnamable = process.platform === 'win32' && items.find(({ path }) => NOT_ON_WINDOWS.test(path))
  if (unnamable)
    throw codedError('EBADTREE', `The tree has ${describe(unnamable.path)}, a name that Windows does not allow`, {
      path: unnamable.path,
    })
  const linksFiles = mode === 'link' && !times && !placeFiles
  await checkRoomForRepeats(
    linksFiles ? files.filter(file => file.executable || modes || (allowedFor(file) & 0o044) !== 0o044) : files,
    folder,
  )
  const folders = items.filter(({ type }) => type === 'directory')
  const context = { root, folder, options: { mode, modes, times, isJustStored } }
  const ms = msFor(items.length, sizeOfTree(files))
  try {
    if (ms < WHOLE_TREE_MS && !placeFiles && !options.onProgress) {
      await runWhole(placeFilesJob, { ...context, files, folders }, ms, options.signal)
    } else {
      expectWork(msForFiles(files))
      await makeFolders(folder, folders)
      if (placeFiles) await placeFiles(files, folder, { modes, times }, advance)
      else await runOnFiles(placeFilesJob, context, files, options, advance)
    }
    const symlinks = new Symlinks(final.dest, final.items ?? items)
    // Last, so that nothing can be written through one.
    for (const item of items) {
      if (item.type !== 'symlink') continue
      await symlinks.make(item.path, item.target, pathIn(folder, item.path))
      if (times) await setTime(pathIn(folder, item.path), item)
    }
  } catch (error) {
    throw explainClash(error, items, folder)
  }
}
