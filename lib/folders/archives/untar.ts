import type { Awaitable } from '../../base/awaitable'
import { type LongCallOptions, track } from '../../base/progress'
import { openUnbudgeted } from '../../fs/descriptors'
import { copyBytes, optional, SETGID, setTime, tryLink, writeAt } from '../../fs/files'
import { io } from '../../fs/io'
import { readSequentially } from '../../fs/sequential'
import { Symlinks } from '../../fs/symlinks'
import { parentOf, pathIn } from '../trees/manifest'
import { ArchiveLimits } from './limits'
import { memberCheck, type UnpackLimits } from './member-check'
import { bytesOfName } from './tar-header'
import { isHole, readTar, type TarMember } from './tar-reader'

/** Writes a file, and skips its holes so that a sparse file stays sparse. */
async function writeMember(
  path: string,
  { body, mode, size }: TarMember,
  advance: (bytes: number) => void,
): Promise<void> {
  const fd = await openUnbudgeted(path, 'wx', mode)
  try {
    let [position, written] = [0, 0]
    for await (const chunk of body) {
      if (!isHole(chunk)) await writeAt(fd, position, chunk)
      position += chunk.length
      if (!isHole(chunk)) written = position
      advance(chunk.length)
    }
    if (written < size) await io.ftruncate(fd, size)
  } finally {
    await io.close(fd)
  }
}

/**
 * Unpacks a tar file, gzipped or not, into an empty folder, as tar does for an ordinary user: with times, and with
 * modes less the umask. All of it is inspected before anything is written.
 */
export async function untar(
  archive: string,
  folder: string,
  limits: UnpackLimits,
  options: LongCallOptions,
): Promise<void> {
  const { signal } = options
  const archiveSize = (await io.stat(archive))?.size
  const readMembers = (archiveLimits: ArchiveLimits, visit: (member: TarMember) => unknown): Promise<boolean> =>
    readTar(readSequentially(archive, { signal }), visit, { signal, archiveLimits })

  const inspection = new ArchiveLimits(archiveSize)
  const check = await memberCheck(folder, limits, inspection)
  let size = 0
  await readMembers(inspection, member => {
    check(member)
    size += member.size
  })

  const advance = track(options, 'unpacking', 'bytes', size)
  const onDisk = (path: string): string => bytesOfName(pathIn(folder, path))
  const [symlinks, folders] = [new Map<string, TarMember>(), new Map<string, TarMember>()]
  const trySetTime = (member: TarMember, path = member.path): Awaitable<boolean> =>
    optional(() => setTime(onDisk(path), member))
  const linkOrCopy = async (member: TarMember): Promise<void> => {
    const [from, to] = [onDisk(member.linkTarget), onDisk(member.path)]
    if (await tryLink(from, to)) return
    const stat = await io.lstat(from)
    // A copy takes room that a link does not, so it counts towards the limits.
    check({ ...member, type: 'file', size: stat?.size ?? 0 })
    await copyBytes(from, to, stat?.mode ?? 0, signal)
    await trySetTime(member)
  }
  const place = async (member: TarMember): Promise<void> => {
    const { path, type, linkTarget } = member
    if (type === 'hardlink' && linkTarget === path) return
    const symlink = type === 'symlink' ? member : type === 'hardlink' && symlinks.get(linkTarget)
    // A later member replaces an earlier one.
    const earlier = await io.lstat(onDisk(path))
    symlinks.delete(path)
    if (earlier && !earlier.isDirectory()) await io.unlink(onDisk(path))
    else if (earlier && type !== 'directory') await (folders.delete(path), io.rmdir(onDisk(path)))
    if (!earlier?.isDirectory())
      await io.mkdir(onDisk(type === 'directory' ? path : parentOf(path)), { recursive: true })
    if (type === 'directory') folders.set(path, member)
    else if (symlink) symlinks.set(path, symlink)
    else if (type === 'hardlink') await linkOrCopy(member)
    else await writeMember(onDisk(path), member, advance).then(() => trySetTime(member))
  }
  await readMembers(new ArchiveLimits(archiveSize), place)
  const links = new Symlinks(
    folder,
    [...symlinks].map(([path, { type, linkTarget }]) => ({ path, type, target: linkTarget })),
  )
  // Symlinks are made last, so that nothing can be written through one, even where names differ only in case.
  for (const [path, link] of symlinks) {
    await links.make(path, bytesOfName(link.linkTarget), onDisk(path))
    await trySetTime(link, path)
  }
  // From the inside out: filling a folder changes its time, and its mode may shut us out.
  for (const [path, member] of [...folders].sort(([a], [b]) => b.length - a.length)) {
    await trySetTime(member)
    const mode = ((await io.lstat(onDisk(path)))?.mode ?? 0) & (member.mode | SETGID)
    await optional(() => io.chmod(onDisk(path), mode))
  }
}
