import { type Stats, constants } from 'node:fs'
import { codedError } from '../base/errors'
import type { Data } from '../streams/source'
import { closing, openFile } from './descriptors'
import { readDevice } from './devices'
import { readAt } from './files'
import { INLINE_BYTES, io } from './io'
import { readSequentially } from './sequential'

/** What tells whether a file is still the one that was listed. */
export type FileFacts = Pick<Stats, 'size' | 'ino' | 'mtimeMs'>

export function changedWhileRead(path: string): Error {
  return codedError('EBADDATA', `${path} changed while it was being read`, { path })
}

function largeFile(path: string, flags: number, before: FileFacts): AsyncGenerator<Buffer> {
  const check = (after: Stats, size: number): void => {
    if (size === before.size && after.ino === before.ino && after.mtimeMs === before.mtimeMs) return
    throw changedWhileRead(path)
  }
  return readSequentially(path, { flags, check })
}

/** A file of the user's as data, within the descriptor budget. `stat` is the file's own, just taken. */
export async function fileData(path: string, stat: FileFacts, flags: number = constants.O_RDONLY): Promise<Data> {
  if (stat.size > INLINE_BYTES) return largeFile(path, flags, stat)
  return closing(await openFile(path, flags), async fd => {
    const bytes = await readAt(fd, 0, stat.size + 1)
    // Longer than it said: a file of /proc, or one that is growing.
    return bytes.length > stat.size ? readDevice(path) : bytes
  })
}

/** Like `fileData`, for any path: a pipe or device is streamed, and the rest fail with the system's own error. */
export async function pathData(path: string, signal?: AbortSignal): Promise<{ data: Data; size?: number }> {
  const stat = await io.stat(path)
  return stat?.isFile() ? { data: await fileData(path, stat), size: stat.size } : { data: readDevice(path, signal) }
}

/** The chunks of whatever is at `path`, for a consumer that waits for nothing but file calls. */
export async function* pathChunks(path: string, signal?: AbortSignal): AsyncGenerator<Buffer> {
  yield* (await io.stat(path))?.isFile() ? readSequentially(path, { signal }) : readDevice(path, signal)
}
