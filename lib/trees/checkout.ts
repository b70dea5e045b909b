// Gives a tree a path inside the cache, for callers that want a folder and name no destination.
import { createHash } from 'node:crypto'
import { unless } from '../base/awaitable'
import { FILE_CONCURRENCY, mapAll } from '../base/concurrency'
import type { LongCallOptions } from '../base/progress'
import type { Digest } from '../content/digest'
import { type TreeItem, digestOf } from '../entries/manifest'
import { fileData } from '../files/file-source'
import { diskSizeOfTree, moveFile } from '../files/files'
import { io } from '../files/io'
import { type Writer, applyUmask, creating } from '../files/writer'
import { LASTING, withLock } from '../locks/lock'
import { checkoutPath } from '../maintain/checkouts'
import { drain, isStreamed, toBuffer } from '../streams/source'
import { layOut } from './lay-out'
import { type Found, isExecutable, scanFolder } from './snapshot'

async function matches(item: TreeItem | undefined, { source, stat }: Found, signal?: AbortSignal): Promise<boolean> {
  if (item?.type === 'directory') return stat.isDirectory()
  if (item?.type === 'symlink') return stat.isSymbolicLink() && (await io.readlink(source)) === item.target
  if (!item || !stat.isFile() || (process.platform !== 'win32' && isExecutable(stat) !== item.executable)) return false
  const { algorithm, hex } = digestOf(item)
  const hasher = createHash(algorithm)
  const data = await fileData(source, stat)
  if (isStreamed(data)) await drain(data, chunk => hasher.update(chunk), signal)
  else hasher.update(toBuffer(data))
  return hasher.digest('hex') === hex
}

/** Whether the folder holds exactly these items, every byte checked. */
export async function holdsTree(folder: string, items: readonly TreeItem[], signal?: AbortSignal): Promise<boolean> {
  const byPath = new Map(items.map(item => [item.path, item]))
  return Boolean(
    await unless(['ENOENT', 'EBADTREE'], async () => {
      const found = await scanFolder(folder, signal)
      return (
        found.length === items.length &&
        !(await mapAll(found, FILE_CONCURRENCY, each => matches(byPath.get(each.path), each, signal))).includes(false)
      )
    }),
  )
}

/** Makes the checkout, or makes it anew if somebody has changed it. */
export async function checkOut(
  writer: Writer,
  manifest: Digest,
  items: readonly TreeItem[],
  options: LongCallOptions,
): Promise<string> {
  const path = checkoutPath(writer.root, manifest)
  const isSound = (): Promise<boolean> => holdsTree(path, items, options.signal)
  if (await isSound()) return path
  await withLock(
    writer,
    { name: `checkout-${manifest.hex.slice(0, 32)}`, patience: LASTING },
    async lock => {
      if (await isSound()) return
      // In the lock's folder, which goes with the lock, and is on the checkout's file system as `tmp/` may not be.
      const fresh = lock.path('fresh')
      await lock.guard(() => io.mkdir(fresh))
      await layOut(writer.root, items, fresh, options)
      await applyUmask(writer, fresh)
      writer.grown += await diskSizeOfTree(fresh)
      await lock.takeAway(path)
      await creating(writer, path, () => lock.guard(() => moveFile(fresh, path)))
    },
    options.signal,
  )
  return path
}
