// Archives of entries: a tar file that is a cache folder when unpacked. Content comes before the records that need it.
import { unless } from '../../base/awaitable'
import { codedError } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import type { Digest, SizeLimit } from '../../format/digest'
import { INDEX_FOLDER, blobName, bucketName, hashKey, parseBlobName, parseBucketName } from '../../format/layout'
import type { Pins } from '../../core/content/pins'
import { type Staged, stage } from '../../core/content/stage'
import { discard, publish } from '../../core/content/write'
import { blobChunks, openBlob } from '../../core/content/read'
import { UNUSABLE_MANIFEST, contentOf, decodeManifest, sizeOfTree } from '../trees/manifest'
import { type IndexRecord, MAX_BUCKET_BYTES, decodeRecords, encodeRecords } from '../../format/record'
import { answersOf, answersWithContent, isCopyable, newestWithVariants } from '../../format/variants'
import { readFile } from '../../fs/files'
import { collect, drain } from '../../base/streams/source'
import { ArchiveLimits, unpacksTooLarge } from './limits'
import { unsafeMember } from './member-check'
import { BLOCK, encodeFileHeader, paddingOf } from './tar-header'
import { readTar } from './tar-reader'

const padding = (size: number): Buffer => Buffer.alloc(paddingOf(size))

/** The archive's bytes. `batches` must keep the keys of one bucket together, and the content must stay while it is read. */
export async function* archiveChunks(
  root: string,
  batches: AsyncIterable<IndexRecord[]>,
  options: LongCallOptions,
): AsyncGenerator<Buffer> {
  const advance = track(options, 'exporting', 'bytes')
  // The digests that were written are kept in 256 sets, because one Set holds at most 2^24.
  const written = new Map<string, Set<string>>()
  const isNew = ({ algorithm, hex }: Digest): boolean => {
    const seen = written.get(hex.slice(0, 2)) ?? new Set()
    written.set(hex.slice(0, 2), seen)
    return seen.size < seen.add(algorithm + hex).size
  }
  for await (const records of batches) {
    const buckets = new Map<string, IndexRecord[]>()
    for (const record of records) {
      const content = await Promise.all(answersWithContent(record).map(answer => contentOf(root, answer)))
      for (const digest of content.flat().filter(isNew)) {
        const blob = await openBlob(root, [digest], 'inspect')
        try {
          yield encodeFileHeader(blobName(digest), blob.size)
          yield* blobChunks(blob)
        } finally {
          await blob.file?.close()
        }
        yield padding(blob.size)
        advance(blob.size)
      }
      const name = bucketName(hashKey(record.fields.key))
      buckets.set(name, [...(buckets.get(name) ?? []), ...answersOf(record)])
    }
    for (const [name, inBucket] of buckets) {
      const bytes = encodeRecords(inBucket)
      yield* [encodeFileHeader(name, bytes.length), bytes, padding(bytes.length)]
    }
  }
  yield Buffer.alloc(2 * BLOCK)
}

/** What a blob that waits in a temp file is counted as. */
const STAGED_BYTES = 2048

export interface UnpackOptions extends LongCallOptions {
  /** For each blob. */
  limit?: SizeLimit
  /** For all members together. Default: in proportion to the archive. */
  maxUnpackedSize?: number
  /** The archive's own, if it is known. */
  size?: number
}

/** Trees are checked by reading their manifests whole. A manifest may name one blob any number of times, so `checkSize` gets what each tree restores to. */
async function checkManifests(
  archiveLimits: ArchiveLimits,
  records: IndexRecord[],
  staged: Map<string, Staged>,
  checkSize: (bytes: number) => void,
): Promise<void> {
  for (const name of new Set(records.flatMap(({ fields, digests }) => (fields.tree ? digests.map(blobName) : [])))) {
    const manifest = staged.get(name)
    if (!manifest) continue
    archiveLimits.reserveMemory(manifest.size)
    const bytes = (await readFile(manifest.temp)) ?? Buffer.alloc(0)
    archiveLimits.reserveForParsing(bytes)
    checkSize(sizeOfTree((await unless(UNUSABLE_MANIFEST, () => decodeManifest(bytes))) ?? []))
  }
}

/**
 * Checks the whole archive into temp files, and only then publishes its content, pinned. Returns its live records, for
 * the caller to add. Members that are neither content nor index are passed over, so a tar of a cache folder works too.
 */
export async function unpackArchive(
  pins: Pins,
  source: AsyncIterable<Uint8Array>,
  options: UnpackOptions,
): Promise<IndexRecord[]> {
  const { signal, limit, maxUnpackedSize } = options
  const onBytes = track(options, 'importing', 'bytes')
  const archiveLimits = new ArchiveLimits(options.size)
  let unpacked = 0
  const checkSize = (bytes: number): void => {
    const most = maxUnpackedSize ?? archiveLimits.plausibleSize
    if (bytes > most) throw unpacksTooLarge(most, maxUnpackedSize === undefined)
  }
  const checkUnpacked = (more: number): void => checkSize(unpacked + more)
  async function* counted(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of body) {
      checkUnpacked(chunk.length)
      unpacked += chunk.length
      yield chunk
    }
  }
  const staged = new Map<string, Staged>()
  const records: IndexRecord[] = []
  const files = { all: 0, ofIndex: 0 }
  try {
    await readTar(
      source,
      async ({ path, type, size, holes, body }) => {
        if (type === 'directory') return
        if (type !== 'file') throw unsafeMember(path, 'is a link or device, which a cache never holds')
        files.all++
        // A stream has yet to bring the bytes that would justify this member's size.
        checkUnpacked((maxUnpackedSize ?? options.size) === undefined ? holes : size)
        const digest = parseBlobName(path)
        if (digest) {
          archiveLimits.reserveMemory(STAGED_BYTES)
          const checks = { algorithms: [digest.algorithm], integrity: [digest], limit, signal, onBytes }
          const blob = await stage(pins.writer, counted(body), checks)
          if (staged.has(blobName(digest))) await discard(blob)
          else staged.set(blobName(digest), blob)
          return
        }
        if (!parseBucketName(path)) return drain(counted(body), () => {})
        files.ofIndex++
        archiveLimits.reserveMemory(size)
        const bytes = await collect(counted(body), MAX_BUCKET_BYTES, path)
        archiveLimits.reserveForParsing(bytes)
        const bucket = decodeRecords(bytes)
        if (bucket.damaged || bucket.records.some(record => bucketName(hashKey(record.fields.key)) !== path)) {
          throw codedError('EBADARCHIVE', `The archive's ${path} has a damaged record`, { path })
        }
        for (const record of newestWithVariants(bucket.records).filter(isCopyable)) records.push(record)
      },
      { signal, archiveLimits },
    )
    if (files.all > 0 && files.ofIndex === 0)
      throw codedError('EBADARCHIVE', `The archive is not an exported cache: it has no ${INDEX_FOLDER} at its top`)
    await checkManifests(archiveLimits, records, staged, checkSize)
    for (const [name, blob] of staged) {
      staged.delete(name)
      await publish(pins, blob)
    }
    return records
  } finally {
    for (const each of staged.values()) await discard(each)
  }
}
