import type { Stats } from 'node:fs'
import { codedError } from '../base/errors'
import type { Data } from '../streams/source'
import { withFile } from './descriptors'
import { readDevice } from './devices'
import { readAt, readInto } from './files'
import { INLINE_BYTES, io, pooledIo } from './io'
import { LongFile, SPARE_CHUNKS } from './long-file'
import { readSequentially } from './sequential'

/** What tells whether a file is still the one that was listed. */
export type FileFacts = Pick<Stats, 'size' | 'ino' | 'mtimeMs'>

export function changedWhileRead(path: string): Error {
  return codedError('EBADDATA', `${path} changed while it was being read`, { path })
}

function checkUnchanged(path: string, before: FileFacts, after: FileFacts, size: number): void {
  if (size !== before.size || after.ino !== before.ino || after.mtimeMs !== before.mtimeMs) throw changedWhileRead(path)
}

/**
 * A file of the user's as data, for a job that reads thousands: it all passes through one spare buffer, so `use` must
 * be done with each chunk before it asks for the next.
 */
export async function withReusedData<T>(
  path: string,
  stat: FileFacts,
  flags: number,
  use: (data: Buffer | AsyncIterable<Buffer>) => Promise<T>,
): Promise<T> {
  const buffer = SPARE_CHUNKS.borrow()
  async function* chunks(file: LongFile): AsyncGenerator<Buffer> {
    let size = 0
    for (let length = buffer.length; length === buffer.length; size += length) {
      const chunk = await file.use(fd => readInto(fd, size, buffer, pooledIo))
      length = chunk.length
      yield chunk
    }
    checkUnchanged(path, stat, await file.use(fd => io.fstat(fd)), size)
  }
  const file = stat.size > INLINE_BYTES ? new LongFile(path, flags) : undefined
  const data = file ? chunks(file) : await withFile(path, flags, fd => readInto(fd, 0, buffer, io))
  if (!file && (data as Buffer).length === buffer.length) throw changedWhileRead(path)
  const result = await (file ? use(data).finally(() => file.close()) : use(data))
  SPARE_CHUNKS.giveBack(buffer)
  return result
}

/** A file of the user's as data, within the descriptor budget. `stat` is the file's own, just taken. */
async function fileData(path: string, stat: FileFacts): Promise<Data> {
  if (stat.size > INLINE_BYTES)
    return readSequentially(path, { check: (after, size) => checkUnchanged(path, stat, after, size) })
  return withFile(path, 'r', async fd => {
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
