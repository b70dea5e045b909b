// Checked copies of content to paths outside the cache.
import type { Stats } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { badOption, unless } from '../errors'
import { newToken } from '../io/claim'
import { openFile } from '../io/descriptors'
import { bestEffort, moveFile, removeFile, writeAt } from '../io/files'
import { io, ioFor } from '../io/io'
import { LongFile } from '../io/long-file'
import { type OpenBlob, blobChunks } from './read'

export interface CopyOptions {
  signal?: AbortSignal
  /** Called with the length of each chunk. */
  onBytes?: (size: number) => void
}

export function checkPath(path: unknown, name: string): string {
  if (path instanceof URL) return (require('node:url') as typeof import('node:url')).fileURLToPath(path)
  const text = Buffer.isBuffer(path) ? path.toString() : path
  if (typeof text !== 'string' || text === '' || text.includes('\0')) throw badOption(name, 'a path', path)
  return text
}

/** Writes the very bytes that it checks. After a failure the file holds a part of them. */
export async function writeBlobTo(
  blob: OpenBlob,
  path: string,
  open: { flags: string; mode?: number },
  options: CopyOptions = {},
): Promise<void> {
  let file: LongFile | undefined
  try {
    const output = (file = new LongFile(path, 'a', await openFile(path, open.flags, open.mode)))
    for await (const chunk of blobChunks(blob)) {
      options.signal?.throwIfAborted()
      await output.use(fd => writeAt(fd, null, chunk))
      options.onBytes?.(chunk.length)
    }
    await output.close()
  } finally {
    await blob.file?.close()
    await bestEffort(() => file?.close())
  }
}

/** Where writing to `path` would land, even through a symlink whose target does not exist yet. */
export async function followLinks(path: string): Promise<{ path: string; stat: Stats | undefined }> {
  const stat = await io.stat(path)
  if (stat && !stat.isFile() && !stat.isDirectory()) return { path, stat }
  if (!(await io.lstat(path))?.isSymbolicLink()) return { path, stat }
  return followLinks(resolve(await io.realpath(dirname(path)), await io.readlink(path)))
}

/** `dest` changes in one step, and only if the content is sound. A symlink stays one, and a file keeps its mode. */
export async function copyBlob(blob: OpenBlob, dest: string, options: CopyOptions = {}): Promise<void> {
  let temp: string | undefined
  try {
    const { path, stat } = await followLinks(dest)
    // A device or pipe, such as /dev/stdout, must be written to, not replaced. A folder fails here with EISDIR.
    if (stat && !stat.isFile()) return await writeBlobTo(blob, path, { flags: 'w' }, options)
    const draft = (temp = join(dirname(path), `.${newToken()}`))
    await writeBlobTo(blob, draft, { flags: 'wx', mode: stat && stat.mode & 0o777 }, options)
    if (stat) {
      await io.chmod(draft, stat.mode & 0o777)
      await unless(['EPERM', 'EINVAL'], () => io.lchown(draft, stat.uid, stat.gid))
    }
    await moveFile(draft, path, ioFor(stat?.size ?? 0))
  } catch (error) {
    await bestEffort(() => blob.file?.close())
    await bestEffort(() => temp && removeFile(temp))
    throw error
  }
}
