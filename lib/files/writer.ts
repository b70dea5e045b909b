// Creating files and folders in a cache: who owns them, and whether they must survive a power cut.
import { dirname, sep } from 'node:path'
import { type Awaitable, after, orElse, unless } from '../base/awaitable'
import { badOption, hasCode } from '../base/errors'
import { closing, openFile, withFile } from './descriptors'
import { writeAt } from './files'
import { io, pooledIo } from './io'

export interface OwnerOptions {
  /** The user that owns the files and folders created. Default: this process's. */
  uid?: number
  /** The group that owns the files and folders created. Default: this process's. */
  gid?: number
}

/** One operation that writes to a cache: where, as whom, and how safely. */
export interface Writer extends OwnerOptions {
  readonly root: string
  readonly durable: boolean
  /** What the operation has added so far: the disk use of its files, estimated, and the number of its folders. */
  grown: number
  newFolders: number
}

/** Maintenance removes empty folders, so one that was just made can be gone again. Each retry needs a new sweep to fail. */
const FOLDER_RETRIES = 20

function checkId(id: unknown, name: string): number | undefined {
  if (id == null) return undefined
  if (typeof id !== 'number' || !Number.isInteger(id) || id < 0) throw badOption(name, 'a numeric id', id)
  return id
}

export function writerFor(root: string, options: OwnerOptions & { durable?: boolean } = {}): Writer {
  const uid = checkId(options.uid, 'uid')
  const gid = checkId(options.gid, 'gid')
  return { root, durable: Boolean(options.durable), uid, gid, grown: 0, newFolders: 0 }
}

/** A path inside the cache, spelt as `path.join` would, at a fraction of its cost. */
export function inRoot(root: string, name: string): string {
  return root === '.' ? name : root.endsWith(sep) ? root + name : root + sep + name
}

export function hasOwner(owner: OwnerOptions): boolean {
  return owner.uid !== undefined || owner.gid !== undefined
}

/** For state that all users of a cache share: root must not leave any that the cache's owner cannot change. */
export async function asCacheOwner(writer: Writer): Promise<Writer> {
  const unsynced = { ...writer, durable: false }
  const stat = hasOwner(writer) || process.getuid?.() !== 0 ? undefined : await io.stat(writer.root)
  return stat && stat.uid !== 0 ? { ...unsynced, uid: stat.uid, gid: stat.gid } : unsynced
}

export function giveFile(owner: OwnerOptions, fd: number): Awaitable<void> {
  if (hasOwner(owner)) return io.fchown(fd, owner.uid ?? -1, owner.gid ?? -1)
}

export function givePath(owner: OwnerOptions, path: string): Awaitable<void> {
  if (hasOwner(owner)) return io.lchown(path, owner.uid ?? -1, owner.gid ?? -1)
}

/** Windows syncs only what is open for writing. */
const SYNC_FLAGS = process.platform === 'win32' ? 'r+' : 'r'

export const syncFile = async (path: string): Promise<void> => withFile(path, SYNC_FLAGS, fd => pooledIo.fsync(fd))

async function syncFolder(path: string): Promise<void> {
  // Windows cannot open a folder; NTFS journals its entries anyway.
  if (process.platform !== 'win32') await withFile(path, 'r', fd => pooledIo.fsync(fd))
}

/** Syncs each folder from the file's own up to the root: any of them may be another writer's, made without syncing. */
export async function syncFolders(writer: Writer, file: string): Promise<void> {
  const rootLength = inRoot(writer.root, '').length
  for (let folder = dirname(file); folder.length > rootLength && folder !== '.'; folder = dirname(folder)) {
    await syncFolder(folder)
  }
  await syncFolder(writer.root)
}

/** Makes a folder and its missing parents. True if this call made the folder itself. */
export async function makeFolder(writer: Writer, path: string, mode = 0o777): Promise<boolean> {
  for (let attempt = 0; ; attempt++) {
    try {
      await io.mkdir(path, mode)
      break
    } catch (error) {
      if (hasCode(error, 'EEXIST')) return false
      if (!hasCode(error, 'ENOENT') || attempt === FOLDER_RETRIES || dirname(path) === path) throw error
    }
    await makeFolder(writer, dirname(path))
  }
  writer.newFolders++
  if (hasOwner(writer)) await unless(['ENOENT'], () => givePath(writer, path))
  if (writer.durable && path.length <= writer.root.length) await syncFolder(dirname(path))
  return true
}

/** Runs a call that creates `path`, making its folder only if the call shows that it is missing. */
export async function creating<T>(
  writer: Writer,
  path: string,
  call: () => Awaitable<T>,
  prepare: (writer: Writer, folder: string) => Promise<unknown> = makeFolder,
): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await call()
    } catch (error) {
      if (!hasCode(error, 'ENOENT') || attempt === FOLDER_RETRIES) throw error
    }
    await prepare(writer, dirname(path))
  }
}

/** Whether the last new file in each kind of folder needed a new folder, as nearly all do until a cache is large. */
const neededFolder = { content: false, index: false }

/** `creating` for the write path, where a call that fails costs more than asking for a folder that is already there. */
export function creatingInShard<T>(
  writer: Writer,
  kind: keyof typeof neededFolder,
  path: string,
  call: () => Awaitable<T>,
): Awaitable<T> {
  const create = (): Awaitable<T> =>
    orElse(call, error => {
      if (!hasCode(error, 'ENOENT')) throw error
      neededFolder[kind] = true
      return makeFolder(writer, dirname(path)).then(() => creating(writer, path, call))
    })
  if (!neededFolder[kind] || hasOwner(writer) || writer.durable) return create()
  const folder = path.slice(0, path.lastIndexOf(sep))
  return after(
    unless(['ENOENT', 'EEXIST'], () => io.mkdir(folder, { recursive: true })),
    first => {
      neededFolder[kind] = first !== undefined
      if (first !== undefined) writer.newFolders += first.endsWith(folder) ? 1 : 2
      return create()
    },
  )
}

/** Fills a newly opened file, gives it to the writer's owner, syncs it if the writer is durable, and closes it. */
export function fillFile(writer: Writer, fd: number, bytes: Uint8Array): Awaitable<void> {
  const sync = (): Awaitable<void> => (writer.durable ? pooledIo.fsync(fd) : undefined)
  return closing(fd, () =>
    after(
      after(giveFile(writer, fd), () => writeAt(fd, null, bytes)),
      sync,
    ),
  )
}

/** Fails if the file exists, or its folder does not. */
export async function createFile(writer: Writer, path: string, bytes: Uint8Array): Promise<void> {
  await fillFile(writer, await openFile(path, 'wx'), bytes)
}
