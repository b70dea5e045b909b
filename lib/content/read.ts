// The one way that content leaves the cache: checked against its digest.
import { createHash, hash } from 'node:crypto'
import { type Stats, constants } from 'node:fs'
import { codedError, hasCode } from '../errors'
import { closeFile, openFile } from '../io/descriptors'
import { bestEffort, readAt } from '../io/files'
import { INLINE_BYTES, io } from '../io/io'
import { LongFile, fileChunks } from '../io/long-file'
import { type Digest, formatIntegrity, strongest, toSsriHash } from './digest'
import { blobPath, contentFolder } from './path'

/** Uses closer together than this are recorded once. Longer, and a busy small cache would evict what is being read. */
const USE_RESOLUTION_MS = 10

/**
 * 'use' counts as a use of the content. 'inspect' leaves its last use as it was.
 * 'untouched' writes nothing, and leaves the access time to the system.
 */
export type Access = 'use' | 'inspect' | 'untouched'

/** Small content comes read and checked. Large content comes as an open file: read it or close it. */
export type OpenBlob = { digest: Digest; path: string; size: number; mode: number } & (
  { bytes: Buffer; file?: undefined } | { bytes?: undefined; file: LongFile }
)

export interface Range {
  start?: number
  /** Exclusive. */
  end?: number
  /** False reads only the range, unchecked. */
  verify?: boolean
}

export function lastUseOf(stat: Stats): number {
  return Math.max(stat.atimeMs, stat.mtimeMs)
}

export function corruptContent(digest: Digest, path: string): Error {
  const message = `The content at ${path} does not match ${formatIntegrity([digest])}`
  return codedError('EINTEGRITY', message, { sri: toSsriHash(digest), path })
}

/** Content that is gone or wrong, as opposed to content that could not be read. */
export function isDamage(error: unknown): boolean {
  return hasCode(error, 'ENOENT', 'EINTEGRITY')
}

/** Damage to this cache's content, and not, say, a missing folder at the destination of a copy. */
export function isDamageIn(root: string, error: unknown): boolean {
  return isDamage(error) && Boolean((error as NodeJS.ErrnoException).path?.startsWith(contentFolder(root)))
}

async function openUnnoticed(path: string): Promise<number> {
  try {
    return await openFile(path, constants.O_RDONLY | (constants.O_NOATIME ?? 0))
  } catch (error) {
    // Only a file's owner may ask for that.
    if (hasCode(error, 'EPERM')) return openFile(path, constants.O_RDONLY)
    throw error
  }
}

function setLastUse(fd: number, stat: Stats, when: number): Promise<void> {
  // A cache that we may read and not write is still a cache.
  return bestEffort(() => io.futimes(fd, when / 1000, stat.mtimeMs / 1000))
}

async function openOne(root: string, digest: Digest, access: Access): Promise<OpenBlob> {
  const path = blobPath(root, digest)
  const fd = await (access === 'inspect' ? openUnnoticed(path) : openFile(path, constants.O_RDONLY))
  let stat: Stats
  let bytes: Buffer | undefined
  try {
    stat = await io.fstat(fd)
    if (stat.size <= INLINE_BYTES) bytes = await readAt(fd, 0, stat.size)
    const now = Date.now()
    if (access === 'use' && now - lastUseOf(stat) >= USE_RESOLUTION_MS) await setLastUse(fd, stat, now)
    if (access === 'inspect' && constants.O_NOATIME === undefined) await setLastUse(fd, stat, stat.atimeMs)
  } catch (error) {
    await bestEffort(() => closeFile(fd))
    throw error
  }
  const { size, mode } = stat
  if (!bytes) return { digest, path, size, mode, file: new LongFile(path, constants.O_RDONLY, fd) }
  await closeFile(fd)
  if (hash(digest.algorithm, bytes) !== digest.hex) throw corruptContent(digest, path)
  return { digest, path, size, mode, bytes }
}

/** Opens the first sound blob among the strongest digests. Fails with ENOENT or EINTEGRITY if there is none. */
export function openBlob(root: string, digests: readonly Digest[], access: Access): Promise<OpenBlob> {
  const [first, ...others] = strongest(digests)
  const opening = openOne(root, first, access)
  if (others.length === 0) return opening
  return opening.catch((error: unknown) => {
    if (!isDamage(error)) throw error
    return openBlob(root, others, access)
  })
}

/** The blob's bytes. The last chunk is held back until the check has passed, so wrong content never arrives whole. */
export async function* blobChunks(blob: OpenBlob, range: Range = {}, into?: Buffer): AsyncGenerator<Buffer> {
  const { start = 0, end = blob.size, verify = true } = range
  if (blob.bytes) {
    if (start < Math.min(end, blob.size)) yield blob.bytes.subarray(start, end)
    return
  }
  if (!verify) return yield* fileChunks(blob.file, start, Math.min(end, blob.size))
  const hasher = createHash(blob.digest.algorithm)
  let position = 0
  let held: Buffer | undefined
  for await (const chunk of fileChunks(blob.file, 0, blob.size, into)) {
    hasher.update(chunk)
    const wanted = chunk.subarray(Math.max(0, start - position), Math.max(0, end - position))
    position += chunk.length
    if (wanted.length === 0) continue
    if (held) yield held
    held = wanted
  }
  if (position !== blob.size || hasher.digest('hex') !== blob.digest.hex) throw corruptContent(blob.digest, blob.path)
  if (held) yield held
}

/** Reads the blob to its end, for the check alone or to fill `into`. */
export async function checkBlob(blob: OpenBlob, signal?: AbortSignal, into?: Buffer): Promise<void> {
  if (blob.bytes) return
  const chunks = blobChunks(blob, {}, into)
  try {
    while (!(await chunks.next()).done) signal?.throwIfAborted()
  } finally {
    await chunks.return(undefined)
  }
}

export async function blobBytes(blob: OpenBlob, signal?: AbortSignal): Promise<Buffer> {
  if (blob.bytes) return blob.bytes
  try {
    const bytes = Buffer.allocUnsafeSlow(blob.size)
    await checkBlob(blob, signal, bytes)
    return bytes
  } finally {
    await blob.file.close()
  }
}

/** False if the blob is missing or corrupt. Does not count as a use. */
export async function isIntact(root: string, digest: Digest, signal?: AbortSignal): Promise<boolean> {
  try {
    await checkBlob(await openOne(root, digest, 'inspect'), signal)
    return true
  } catch (error) {
    if (isDamage(error)) return false
    throw error
  }
}

/** The first of the strongest digests that has a file, without reading it. */
export async function findBlob(
  root: string,
  digests: readonly Digest[],
): Promise<{ digest: Digest; stat: Stats } | undefined> {
  for (const digest of strongest(digests)) {
    const stat = await io.stat(blobPath(root, digest))
    if (stat) return { digest, stat }
  }
  return undefined
}

/** Counts as a use, without reading. */
export function markUsed(root: string, digests: readonly Digest[]): Promise<void> {
  return bestEffort(async () => {
    const found = await findBlob(root, digests)
    if (found) await io.utimes(blobPath(root, found.digest), Date.now() / 1000, found.stat.mtimeMs / 1000)
  })
}
