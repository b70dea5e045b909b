// The refusals and limits of unpacking, whether into a folder or into the cache.
import { codedError, describe } from '../../base/errors'
import { inWholeBlocks } from '../../fs/files'
import { parentOf } from '../trees/manifest'
import { ArchiveLimits, roomCheck, unpacksTooLarge } from './limits'
import { MEMBER_BYTES, type TarMember } from './tar-reader'

export const DEFAULT_MAX_UNPACKED_SIZE = 64 * 2 ** 30
/** Each member takes at least a block, so an archive of empty files counts against the cap too. */
const MEMBER_COST = 512

export const unsafeMember = (path: string, why: string): Error =>
  codedError('EUNSAFEPATH', `The archive's ${describe(path)} ${why}`, { path })

export interface UnpackLimits {
  maxUnpackedSize: number
  /** The files will be stored as a tree, whose copy of a sparse file has no holes. */
  keep?: boolean
}

/** Gives the check that each member of one archive must pass, in their order, before it is written below `folder`. */
export async function memberCheck(
  folder: string,
  { maxUnpackedSize, keep }: UnpackLimits,
  archiveLimits: ArchiveLimits,
): Promise<(member: TarMember) => void> {
  const types = new Map<string, TarMember['type']>()
  const filled = new Set<string>()
  const checkRoom = await roomCheck(folder)
  let [size, members, onDisk] = [0, 0, 0]
  return ({ path, type, linkTarget, size: memberSize, holes }) => {
    if ((size += memberSize) + members++ * MEMBER_COST > maxUnpackedSize) throw unpacksTooLarge(maxUnpackedSize)
    if (type === 'other')
      throw codedError('EBADARCHIVE', `The archive's ${describe(path)} is not a file, folder or link`, { path })
    const actual = type === 'hardlink' ? types.get(linkTarget) : type
    if (actual === undefined || (type === 'hardlink' && actual === 'directory'))
      throw unsafeMember(path, 'is a hard link to a file that is not in the archive')
    for (let parent = parentOf(path); parent && !filled.has(parent); parent = parentOf(parent)) {
      if ((types.get(parent) ?? 'directory') !== 'directory')
        throw unsafeMember(path, 'leads through something that is not a folder')
      if (!types.has(parent)) {
        archiveLimits.reserveMemory(MEMBER_BYTES + parent.length)
        onDisk += inWholeBlocks(1)
      }
      types.set(parent, 'directory')
      filled.add(parent)
    }
    if (filled.has(path) && actual !== 'directory')
      throw unsafeMember(path, 'takes the place of a folder that has files')
    types.set(path, actual)
    onDisk += inWholeBlocks(type === 'directory' ? 1 : memberSize - (keep ? 0 : holes))
    // An archive that grows out of all proportion must leave as much room as it takes.
    checkRoom(onDisk > archiveLimits.plausibleSize ? 2 * onDisk : onDisk)
  }
}
