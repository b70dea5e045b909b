// Whole-file reads and writes, and the renames and removals that Windows refuses for a moment.
// What a small get or put calls here chains with `after` and `orElse`, so that an inline call costs no promise.
import { type BigIntStats, type Stats, constants } from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, sep } from 'node:path'
import { allocate, bufferFor } from '../base/allocate'
import { type Awaitable, after, orElse, succeeds, unless } from '../base/awaitable'
import { FILE_CONCURRENCY, mapAll } from '../base/concurrency'
import { codedError, hasCode } from '../base/errors'
import { type RetryOptions, backoff, poll, retryAfterFailure } from '../base/retry'
import { KiB, MiB, SECOND } from '../base/units'
import { releaseClaim } from './claim'
import { openUnbudgeted, withDescriptor, withFile } from './descriptors'
import { mayBeGarbled } from './exact-names'
import { INLINE_BYTES, type Io, io, ioFor } from './io'

/** The codes for a path that holds nothing, or a file in place of a folder, or the reverse. */
export const NO_FOLDER = ['ENOENT', 'ENOTDIR']
export const NO_FILE = ['ENOENT', 'EISDIR']

/** The mode bit that gives what is made in a folder to the folder's group. A change of mode must not lose it. */
export const SETGID = 0o2000

const ON_WINDOWS = process.platform === 'win32'
/** Scanners and indexers hold a new file for a moment; on Windows that shows as any of these. */
const BUSY_CODES = ON_WINDOWS ? ['EPERM', 'EBUSY', 'EACCES'] : ['EPERM', 'EBUSY']
const WHILE_BUSY: RetryOptions = {
  // About half a second in all, and five on Windows.
  retries: ON_WINDOWS ? 40 : 10,
  when: error => hasCode(error, ...BUSY_CODES),
  delay: backoff(1, 200),
}
/** A folder that others keep filling is emptied this often before that is an error. */
const REFILL_RETRIES = 20
/** Node takes lengths as 32-bit integers. */
const MAX_CALL_BYTES = 2 ** 30

function retryWhileBusy(call: () => Awaitable<void>): Awaitable<void> {
  return orElse(call, error => retryAfterFailure(error, call, WHILE_BUSY))
}

/** For housekeeping whose failure must not undo finished work, and which maintenance will redo. Bugs still throw. */
export function bestEffort(work: () => Awaitable<unknown>): Awaitable<unknown> {
  return orElse(work, error => {
    if (!isSystemError(error)) throw error
  })
}

/**
 * For a link, clone, mode, owner or time that the caller did not ask for. Systems refuse these with all kinds of codes,
 * so any failure gives false. If the cause is a real fault, the plain way that follows reports it.
 */
export function optional(call: () => Awaitable<unknown>): Awaitable<boolean> {
  return orElse(
    () => after(call(), () => true),
    () => false,
  )
}

/** libuv has no name for many of the system's errors, above all on Windows. */
export function isSystemError(error: unknown): error is NodeJS.ErrnoException {
  return /^(E[A-Z0-9]+|UNKNOWN|Unknown system error .*)$/.test((error as NodeJS.ErrnoException | undefined)?.code ?? '')
}

export function moveFile(from: string, to: string, via = io): Awaitable<void> {
  return retryWhileBusy(() => via.rename(from, to))
}

/** False if a folder is at `to`. Windows reports that as EPERM, like a file that a scanner holds. */
export async function moveFolderIfFree(from: string, to: string): Promise<boolean> {
  let isMoved = true
  await retryWhileBusy(async () => {
    try {
      await io.rename(from, to)
    } catch (error) {
      const isTaken =
        hasCode(error, 'ENOTEMPTY', 'EEXIST') || (hasCode(error, 'EPERM') && (await io.lstat(to))?.isDirectory())
      if (!isTaken) throw error
      isMoved = false
    }
  })
  return isMoved
}

/** Whether two stats from one file system are of one file. An inode number may have more bits than a number holds; `exactly` then asks again. */
export function isSameFile(
  a: Pick<Stats, 'ino'> | undefined,
  b: Pick<Stats, 'ino'> | undefined,
  exactly: () => Awaitable<BigIntStats | undefined>[],
): Awaitable<boolean> {
  if (!a || a.ino !== b?.ino) return false
  return Number.isSafeInteger(a.ino) || Promise.all(exactly()).then(([first, second]) => first?.ino === second?.ino)
}

export function tryLink(from: string, to: string): Awaitable<boolean> {
  return optional(() => io.link(from, to))
}

/** Copies by reading and writing alone, to a new file. */
export async function copyBytes(from: string, to: string, mode: number, signal?: AbortSignal): Promise<void> {
  await withFile(from, 'r', async source => {
    const [fd, buffer] = [await openUnbudgeted(to, 'wx', mode & 0o777), bufferFor(MiB)]
    try {
      for (let at = 0, chunk; (chunk = await readInto(source, at, buffer, ioFor(MiB))).length > 0; at += chunk.length) {
        signal?.throwIfAborted()
        await writeAt(fd, null, chunk)
      }
    } finally {
      await io.close(fd)
    }
  })
}

/** Copies or clones a file to a draft. The system's own copy fails where it may not set the mode. */
export async function copyToDraft(from: string, draft: string, via: Io): Promise<void> {
  const flags = constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE
  if (await optional(() => withDescriptor(() => via.copyFile(from, draft, flags)))) return
  const mode = (await io.stat(from))?.mode ?? 0
  await removeFile(draft, via)
  await copyBytes(from, draft, mode)
  await optional(() => io.chmod(draft, mode & 0o777))
}

/** A missing file is no error. */
export function removeFile(path: string, via = io): Awaitable<void> {
  return unless(['ENOENT'], () => retryWhileBusy(() => via.unlink(path)))
}

/**
 * Temp file, then move: `work` fills the file at `draft`, a held path, and moves it away or removes it.
 * If `work` fails, the file is removed. Either way the claim on the path ends.
 */
export async function withDraft<T>(draft: string, work: (draft: string) => Promise<T>, via = io): Promise<T> {
  try {
    return await work(draft)
  } catch (error) {
    await bestEffort(() => removeFile(draft, via))
    throw error
  } finally {
    releaseClaim(draft)
  }
}

/** True if the folder is gone, false if something is in it. */
export function removeIfEmpty(path: string, via = io): Promise<boolean> {
  return succeeds(['ENOTEMPTY', 'EEXIST'], () => unless(['ENOENT'], () => retryWhileBusy(() => via.rmdir(path))))
}

/** What FUSE and NFS call a file that was deleted while open. It goes by itself when it is closed. */
const LINGERING = /[/\\]\.(fuse_hidden|nfs)[0-9a-f]{16,}$/

/** Another user's closed folder cannot be listed, but it can be removed if it is empty. */
async function namesToRemove(folder: string): Promise<string[]> {
  try {
    return await listFolder(folder)
  } catch (error) {
    if (hasCode(error, 'EACCES') && (await unless(['EACCES', 'EPERM'], () => removeIfEmpty(folder)))) return []
    throw error
  }
}

/** Removes a file, or a folder with all that it holds. Follows no symlink. False if lingering files keep some of it there. */
export async function removeTree(path: string): Promise<boolean> {
  const stat = await io.lstat(path)
  if (!stat) return true
  if (!stat.isDirectory()) {
    await (LINGERING.test(path) ? bestEffort(() => io.unlink(path)) : removeFile(path, ioFor(stat.size)))
    return !LINGERING.test(path)
  }
  // Unpacked archives hold read-only folders, which not even their owner can empty.
  if ((stat.mode & 0o700) !== 0o700) await optional(() => io.chmod(path, stat.mode | 0o700))
  const emptyAndRemove = async (attempt: number): Promise<'gone' | 'lingering' | undefined> => {
    const names = await namesToRemove(path)
    // Names that are not UTF-8 cannot be spelt as text. Node's own removal goes by their bytes.
    if (names.some(mayBeGarbled)) await rm(path, { recursive: true, force: true })
    const areGone = await mapAll(names, FILE_CONCURRENCY, name => removeTree(path + sep + name))
    if (await removeIfEmpty(path)) return 'gone'
    if (areGone.includes(false)) return 'lingering'
    if (attempt + 1 < REFILL_RETRIES) return undefined
    // Fails with the system's own ENOTEMPTY.
    await io.rmdir(path)
    return 'gone'
  }
  return (await poll(emptyAndRemove)) === 'gone'
}

/** A folder that is missing, or fails with another of the `absent` codes, is empty. */
export function listFolder(path: string, absent = ['ENOENT']): Awaitable<string[]> {
  return after(
    unless(absent, () => withDescriptor(() => io.readdir(path))),
    names => names ?? [],
  )
}

/** `path`, or the nearest folder above it that exists. */
export async function nearestFolder(path: string): Promise<string> {
  return (await io.stat(path)) || dirname(path) === path ? path : nearestFolder(dirname(path))
}

/** How long after a write a file has settled, where its times are finer than seconds. */
export const SETTLE_MS = 20

/**
 * Whether any write to the file after `time` is sure to change its stat. A file's times move in ticks of up to 10 ms,
 * or of two seconds where they are whole seconds.
 */
export function hasSettled({ ctimeMs, mtimeMs }: Pick<Stats, 'ctimeMs' | 'mtimeMs'>, time: number): boolean {
  const isCoarse = ctimeMs % SECOND === 0 || (mtimeMs % SECOND === 0 && Math.abs(ctimeMs - mtimeMs) < 2 * SECOND)
  return time - ctimeMs > (isCoarse ? 2 * SECOND : 0) + SETTLE_MS
}

/** `mtime` is in microseconds. Half a microsecond is added, because Node rounds down. */
export async function setTime(path: string, { mtime = NaN }: { mtime?: number }): Promise<void> {
  if (Number.isFinite(mtime))
    await io.lutimes(path, Date.now() / 1000, mtime < 0 ? new Date(mtime / 1000) : (mtime + 0.5) / 1e6)
}

/** NTFS keeps a small file or folder inside its record of this size, and reports no blocks for it. */
const RECORD_BYTES = KiB

/** Disk use as `du` counts it, except that bytes in no block count too. */
export function diskSizeOf(stat: Stats): number {
  if (stat.blocks > 0) return stat.blocks * 512
  const records = stat.isFile() ? Math.ceil(stat.size / RECORD_BYTES) : 0
  return Math.max(records, process.platform === 'win32' ? 1 : 0) * RECORD_BYTES
}

/** What a new file or folder will take, on the usual file systems. */
export const BLOCK_BYTES = 4096

export function inWholeBlocks(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES
}

/** What a new folder takes on the file system of this one: a block on ext4, and nothing on most others. */
export async function folderSizeLike(folder: string): Promise<number> {
  const stat = await io.stat(folder)
  return stat ? Math.min(diskSizeOf(stat), BLOCK_BYTES) : BLOCK_BYTES
}

export async function diskSizeOfTree(path: string): Promise<number> {
  const stat = await io.lstat(path)
  if (!stat) return 0
  let total = diskSizeOf(stat)
  if (stat.isDirectory()) for (const name of await listFolder(path)) total += await diskSizeOfTree(path + sep + name)
  return total
}

/** Up to `length` bytes from `position`; fewer only at the end of the file. */
export function readAt(fd: number, position: number, length: number): Awaitable<Buffer> {
  return readInto(fd, position, length > INLINE_BYTES ? bufferFor(length) : allocate(length), ioFor(length))
}

/** Gives the part of `bytes` that it filled: all of it, except at the end of the file. */
export function readInto(fd: number, position: number, bytes: Buffer, via: Io, filled = 0): Awaitable<Buffer> {
  if (filled === bytes.length) return bytes
  const reading = via.read(fd, bytes, filled, Math.min(bytes.length - filled, MAX_CALL_BYTES), position + filled)
  return after(reading, count =>
    count === 0 ? bytes.subarray(0, filled) : readInto(fd, position, bytes, via, filled + count),
  )
}

/** `undefined` if the file is missing. */
export function readFile(path: string): Awaitable<Buffer | undefined> {
  return unless(['ENOENT'], () => withFile(path, 'r', async fd => readAt(fd, 0, (await io.fstat(fd)).size)))
}

/** Writes all of `bytes` at `position`, or with `null` at the descriptor's own. */
export function writeAt(fd: number, position: number | null, bytes: Uint8Array, from = 0): Awaitable<void> {
  if (from === bytes.length) return
  const length = Math.min(bytes.length - from, MAX_CALL_BYTES)
  const writing = ioFor(bytes.length).write(fd, bytes, from, length, position === null ? null : position + from)
  return after(writing, count => writeAt(fd, position, bytes, from + count))
}

/** After a short write the next one reports the cause, usually a full disk. */
const APPEND_ATTEMPTS = 3

/**
 * Appends `bytes` in one piece to a descriptor opened with O_APPEND. A short write starts again from the first byte,
 * because another process's append may already follow the part that was written.
 */
export async function appendWhole(fd: number, bytes: Uint8Array): Promise<void> {
  // A plain loop, because every put passes here and `retry` would add promises to it.
  for (let attempt = 0; attempt < APPEND_ATTEMPTS; attempt++) {
    if ((await ioFor(bytes.length).write(fd, bytes, 0, bytes.length, null)) === bytes.length) return
  }
  throw codedError('ETRUNCATED', `The file system keeps cutting short an append of ${bytes.length} bytes`)
}

export const DISK_FULL = ['ENOSPC', 'EDQUOT']

/** A file that fails with one of these counts as damaged, so that a writer's good copy replaces it. */
export const UNREADABLE = ['EACCES', 'EPERM', 'EIO']

export function lastUseOf(stat: Stats): number {
  return Math.max(stat.atimeMs, stat.mtimeMs)
}

export function namesIn(folder: string): Awaitable<string[] | undefined> {
  return unless(NO_FOLDER, () => withDescriptor(() => io.readdir(folder)))
}
