// A tree's items become files in a new, empty folder.
import { constants } from 'node:fs'
import { FILE_CONCURRENCY, forEach } from '../base/concurrency'
import { hasCode } from '../base/errors'
import { type LongCallOptions, track } from '../base/progress'
import { type OpenBlob, blobChunks, checkBlob, openBlob } from '../content/read'
import { type TreeFile, type TreeItem, digestOf, isFile, pathIn, sizeOfTree } from '../entries/manifest'
import { withDescriptor } from '../files/descriptors'
import { removeFile, tryLink } from '../files/files'
import { io, pooledIo } from '../files/io'
import { LongFile } from '../files/long-file'
import { writeNewFile } from '../files/output-file'

const NO_REFLINKS = ['ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EXDEV', 'EINVAL', 'ENOTTY', 'EPERM']

export interface RestoreOptions extends LongCallOptions {
  /**
   * 'copy' clones files where the file system can, and copies them otherwise. 'link' makes hard links, which is
   * faster, but a write to a restored file then damages the cache's copy, and every other link to it. Default: 'copy'.
   */
  mode?: 'copy' | 'link'
}

/** False if the file system cannot. It is the clone that gets checked, since that is what the user will read. */
async function tryClone(blob: OpenBlob, path: string, file: TreeFile, signal?: AbortSignal): Promise<boolean> {
  try {
    await withDescriptor(() =>
      pooledIo.copyFile(blob.path, path, constants.COPYFILE_FICLONE_FORCE | constants.COPYFILE_EXCL),
    )
  } catch (error) {
    if (!hasCode(error, ...NO_REFLINKS)) throw error
    await removeFile(path)
    return false
  }
  await checkBlob({ ...blob, bytes: undefined, file: new LongFile(path, 'r') }, signal)
  if (file.executable) await io.chmod(path, (blob.mode & 0o777) | ((blob.mode & 0o444) >> 2))
  return true
}

/** Every file is checked. Symlinks come last, so that nothing can be written through one. */
export async function layOut(
  root: string,
  items: readonly TreeItem[],
  folder: string,
  options: RestoreOptions,
): Promise<void> {
  const { signal } = options
  const files = items.filter(isFile)
  const advance = track(options, 'restoring', 'bytes', sizeOfTree(files))
  let mayClone = true

  const place = async (file: TreeFile, blob: OpenBlob): Promise<void> => {
    const path = pathIn(folder, file.path)
    // Links share their mode, and every empty file would be the same one, which tools then append to.
    if (options.mode === 'link' && blob.size > 0 && !file.executable && (await tryLink(blob.path, path)))
      return checkBlob(blob, signal)
    // A small file is in memory by now, and writing it is as quick as cloning it.
    if (blob.file && mayClone && (mayClone = await tryClone(blob, path, file, signal))) return
    await writeNewFile(path, blob.bytes ?? blobChunks(blob), { signal, executable: file.executable })
  }

  for (const item of items) if (item.type === 'directory') await io.mkdir(pathIn(folder, item.path))
  await forEach(files, FILE_CONCURRENCY, async file => {
    // The manifest's last use stands for the whole tree.
    const blob = await openBlob(root, [digestOf(file)], 'untouched')
    await (blob.file ? place(file, blob).finally(() => blob.file.close()) : place(file, blob))
    advance(file.size)
  })
  for (const item of items) if (item.type === 'symlink') await io.symlink(item.target, pathIn(folder, item.path))
}
