import { codedError, describe } from '../base/errors'
import { type LongCallOptions, track } from '../base/progress'
import { formatSize } from '../base/units'
import { parentOf, pathIn } from '../entries/manifest'
import { INLINE_BYTES, io } from '../files/io'
import { writeNewFile } from '../files/output-file'
import { readSequentially } from '../files/sequential'
import { makeFolder, writerFor } from '../files/writer'
import { collect } from '../streams/source'
import { type TarMember, readTar } from './tar-reader'

/** Each member takes at least a block, so an archive of empty files counts against the cap too. */
const MEMBER_COST = 512

const unsafe = (path: string, why: string): Error =>
  codedError('EUNSAFEPATH', `The archive's ${describe(path)} ${why}`, { path })

/** The first pass. Returns the unpacked size. */
async function inspect(archive: string, maxSize: number, signal?: AbortSignal): Promise<number> {
  const types = new Map<string, TarMember['type']>()
  let size = 0
  await readTar(
    readSequentially(archive, { signal }),
    ({ path, type, linkTarget, size: memberSize }) => {
      if ((size += memberSize) + types.size * MEMBER_COST > maxSize) {
        throw codedError(
          'ETOOLARGE',
          `The archive unpacks to more than maxUnpackedSize, which is ${formatSize(maxSize)}`,
          { limit: maxSize },
        )
      }
      if (type === 'other')
        throw codedError('EBADARCHIVE', `The archive's ${describe(path)} is not a file, folder or link`, { path })
      if (type === 'hardlink' && types.get(linkTarget) !== 'file')
        throw unsafe(path, 'is a hard link to no file of its own')
      if (types.has(path) && (types.get(path) !== type || type === 'symlink')) throw unsafe(path, 'is named twice')
      types.set(path, type)
    },
    signal,
  )
  for (const path of types.keys()) {
    for (let parent = parentOf(path); parent; parent = parentOf(parent)) {
      if ((types.get(parent) ?? 'directory') !== 'directory')
        throw unsafe(path, 'leads through something that is not a folder')
    }
  }
  return size
}

/** Unpacks a tar file, gzipped or not, into an empty folder. All of it is inspected before anything is written. */
export async function untar(archive: string, folder: string, maxSize: number, options: LongCallOptions): Promise<void> {
  const advance = track(options, 'unpacking', 'bytes', await inspect(archive, maxSize, options.signal))
  const writer = writerFor(folder)
  const symlinks: TarMember[] = []
  await readTar(
    readSequentially(archive, { signal: options.signal }),
    async member => {
      const path = pathIn(folder, member.path)
      await makeFolder(writer, member.type === 'directory' ? path : pathIn(folder, parentOf(member.path)))
      if (member.type === 'symlink') symlinks.push(member)
      if (member.type !== 'file' && member.type !== 'hardlink') return
      // As in tar itself, a later member replaces an earlier one.
      if (await io.lstat(path)) await io.unlink(path)
      if (member.type === 'hardlink') return io.link(pathIn(folder, member.linkTarget), path)
      const content = member.size > INLINE_BYTES ? member.body : await collect(member.body)
      await writeNewFile(path, content, { mode: member.executable ? 0o777 : 0o666, onBytes: advance })
    },
    options.signal,
  )
  // Last, so that nothing can be written through one, even where names differ only in case.
  for (const { path, linkTarget } of symlinks) await io.symlink(linkTarget, pathIn(folder, path))
}
