// Sending one entry to a remote: its content first, then its record.
import { forEach } from '../../base/concurrency'
import { hasCode } from '../../base/errors'
import { MiB, MINUTE, SECOND } from '../../base/units'
import { withPins } from '../../core/content/pins'
import { blobChunks, openBlob } from '../../core/content/read'
import { buildPack, type Pack } from '../../folders/packs/pack'
import { expectPacks, manifestPackOf, type Packing, packingOf } from '../../folders/packs/packing'
import { leftOutKeeper } from '../../folders/trees/attributes'
import { isUrlRecord, keepingLife } from '../../folders/trees/hash-url'
import { contentOf, filesOf, readManifest } from '../../folders/trees/manifest'
import { type Digest, strongest } from '../../format/digest'
import { blobName, bucketName, hashKey, INDEX_FOLDER } from '../../format/layout'
import { encodeRecords, type IndexRecord } from '../../format/record'
import { answersOf, answersWithContent } from '../../format/variants'
import { writerFor } from '../../fs/writer'
import { failureOf, isTransient, statusOf, WRITE_LIMIT } from '../../net/failures'
import type { Attempt } from '../../net/retry'
import { hasBlobs, keepBlobs, PACKS_AT_ONCE, readKeys, REMOTE_CONCURRENCY } from '../objects'
import { vetoPrune } from '../prune/notice'
import { type CallOptions, keyViews, type Remote } from '../remote'
import type { ByteStream } from '../store'
import { areUndamaged } from './repair'

/** Content outlives its record by this much, so that a reader who has just got the record still finds it. */
const CONTENT_OUTLIVES_MS = MINUTE
/** A store takes in about this much, and then sends it with no sign of progress. */
const BUFFERED_BYTES = 40 * MiB
/** An upload gets the time to go at this speed even if the remote answers nothing else meanwhile. */
const SLOW_BYTES_PER_MS = MiB / 2 / SECOND
/** Our server's answer to a record whose content it does not have. */
const CONFLICT = 409
/** How a server that knows no packs, such as that of 1.0.0, refuses one. So does one whose upload limit is lower. */
const NO_PACKS = [400, 403, 404, 405, 413]
/** A server stores each file of a pack, and looks for each file of a tree, before it answers. */
const SERVER_MS_PER_FILE = 2

/** For the upload of `size` bytes that hold `files`. */
function uploadOptions(size: number, files: number, signal?: AbortSignal): CallOptions {
  const bytes = Math.min(size, BUFFERED_BYTES)
  return { signal, bytes, isUpload: true, extraTimeout: bytes / SLOW_BYTES_PER_MS + files * SERVER_MS_PER_FILE }
}

export const contentExpiry = (expires: number | undefined): number | undefined =>
  expires === undefined ? undefined : expires + CONTENT_OUTLIVES_MS

/** Whether the failure may mean only that the server takes no packs. */
export function refusesPacks(error: unknown): boolean {
  const isOfRecord = (error as { url?: string }).url?.includes(`/${INDEX_FOLDER}/`)
  return !isOfRecord && NO_PACKS.includes(statusOf(error) ?? 0)
}

export interface BlobSource {
  size: number
  /** Called for each attempt. A stream fails if its bytes are wrong. */
  body(): Uint8Array | ByteStream
  close?(): unknown
}

/** Where an upload gets a record's content, checked. */
export interface UploadSource {
  /** How many objects were sent for this record before the upload began. */
  sentAhead?: number
  /** A tree's files or a key's variants, and last the record's own content. */
  blobs(): Promise<Digest[]>
  /** Asked only of a tree. */
  packing(): Promise<Packing & { files: number }>
  buildPack(pack: Pack, signal?: AbortSignal): Promise<Buffer>
  openBlob(digest: Digest): Promise<BlobSource>
  /** For a tree whose record was made without a look at the remote: the record, with what `theirs` left out. */
  keepingLeftOut?(theirs: IndexRecord | undefined): Promise<IndexRecord>
}

function cacheSource(root: string, record: IndexRecord): UploadSource {
  return {
    blobs: async () => (await Promise.all(answersWithContent(record).map(answer => contentOf(root, answer)))).flat(),
    async packing() {
      const [manifest] = strongest(record.digests)
      const items = await readManifest(root, [manifest], 'inspect')
      return { ...packingOf(items, manifest.algorithm), files: items.length }
    },
    buildPack: (pack, signal) => buildPack(root, pack, signal),
    keepingLeftOut: async theirs => (await leftOutKeeper(root, record))(theirs),
    async openBlob(digest) {
      const blob = await openBlob(root, [digest], 'inspect')
      await blob.file?.close()
      return { size: blob.size, body: () => blob.bytes ?? blobChunks(blob), close: () => blob.file?.close() }
    },
  }
}

/** The objects that a remote needs for a record's value. */
interface UploadPlan {
  packs: Pack[]
  loose: Digest[]
  files: number
}

async function planUpload(source: UploadSource, record: IndexRecord, isPacked: boolean): Promise<UploadPlan> {
  if (!isPacked) return source.blobs().then(loose => ({ packs: [], loose, files: loose.length }))
  const [manifest] = strongest(record.digests)
  const [own, { packs, loose, files }] = [manifestPackOf(record), await source.packing()]
  const distinct = new Map([...packs, ...own].map(pack => [pack.digest.hex, pack]))
  return {
    packs: [...distinct.values()],
    loose: [...filesOf(loose), ...(own.length > 0 ? [] : [manifest])],
    files,
  }
}

const objectsOf = ({ packs, loose }: UploadPlan): Digest[] => [...packs.map(({ digest }) => digest), ...loose]
const usesPacks = (remote: Remote, { fields }: IndexRecord): boolean => Boolean(fields.tree) && remote.settings.packs

/** Whether the remote has all of the record's content, undamaged as far as it is read back, in packs or without, under the key that writes. */
export async function isWholeOn(
  remote: Remote,
  root: string,
  record: IndexRecord,
  signal?: AbortSignal,
): Promise<boolean> {
  const [writing] = keyViews(remote)
  const source = cacheSource(root, record)
  const has = async (digests: Digest[]): Promise<boolean> => !(await hasBlobs(writing, digests, signal)).includes(false)
  const hasUndamaged = async (digests: Digest[]): Promise<boolean> =>
    (await has(digests)) && areUndamaged(remote, digests, signal)
  if (usesPacks(remote, record) && (await hasUndamaged(objectsOf(await planUpload(source, record, true))))) return true
  const { loose } = await planUpload(source, record, false)
  // The manifest first, which spares a packed tree a question for each file.
  return (
    (await has(loose.slice(-1))) && (await has(loose.slice(0, -1))) && areUndamaged(remote, loose.toReversed(), signal)
  )
}

/**
 * Puts a blob or pack that holds `files`. Machines that store the same bytes meet a service's limit on writes to one
 * object, and only one of them need get through.
 */
async function sendObject(
  remote: Remote,
  digest: Digest,
  { size, body, files }: BlobSource & { files: number },
  expires: number | undefined,
  signal?: AbortSignal,
): Promise<void> {
  const name = blobName(digest)
  const [{ store }] = keyViews(remote)
  let wasLimited = false
  const send = async (attempt: Attempt): Promise<void> => {
    const options = { signal: attempt.signal }
    const mayBeThere = wasLimited && !remote.suspect.has(name)
    if (mayBeThere && (await (store.retain?.(name, expires, options) ?? store.has(name, options)))) return
    const content = body()
    const watched = content instanceof Uint8Array ? content : attempt.watch(content)
    try {
      await remote.store.put(name, watched, { ...options, size, expires, keepLonger: true })
    } catch (error) {
      wasLimited = failureOf(error) === WRITE_LIMIT
      throw error
    }
    remote.stats.bytesWritten += size
  }
  await remote.call(send, uploadOptions(size, files, signal))
  remote.suspect.delete(name)
}

export function sendPack(
  remote: Remote,
  { digest, members }: Pack,
  bytes: Buffer,
  expires: number | undefined,
  signal?: AbortSignal,
): Promise<void> {
  return sendObject(remote, digest, { size: bytes.length, body: () => bytes, files: members.length }, expires, signal)
}

/** A remote that is a cache folder has maintenance of its own, which spares what is pinned there. */
function whilePinned(
  remote: Remote,
  digests: Digest[],
  work: () => Promise<void>,
  signal?: AbortSignal,
): Promise<void> {
  const { folder } = remote.store
  if (folder === undefined) return work()
  return withPins(writerFor(folder), async pins => {
    await remote.call(() => pins.addAll(digests), uploadOptions(0, digests.length, signal))
    await work()
  })
}

const bucketOf = (record: IndexRecord): Buffer =>
  encodeRecords(answersOf(record).map(answer => ({ ...answer, seenOn: undefined })))

/** Asked just before each attempt to write the record. True ends the upload. */
type Veto = (signal: AbortSignal) => Promise<boolean>

async function uploadAs(
  remote: Remote,
  source: UploadSource,
  record: IndexRecord,
  isPacked: boolean,
  signal?: AbortSignal,
  veto?: Veto,
): Promise<boolean> {
  const { key, expires } = record.fields
  const contentExpires = contentExpiry(expires)
  const plan = await planUpload(source, record, isPacked)
  let [sent, isVetoed] = [record, false]
  const readTheirs = async (): Promise<IndexRecord | undefined> => {
    const [theirs] = remote.settings.readable ? await readKeys(remote, [key], signal, true) : []
    // A damaged record, or credentials that may only write, must not stop the upload.
    if (theirs?.error && isTransient(theirs.error)) throw theirs.error
    return theirs?.record
  }
  const sendContent = async (isWanted: (digest: Digest) => boolean): Promise<void> => {
    const packs = plan.packs.filter(({ digest }) => isWanted(digest))
    expectPacks(packs)
    await forEach(packs, PACKS_AT_ONCE, async pack =>
      sendPack(remote, pack, await source.buildPack(pack, signal), contentExpires, signal),
    )
    await forEach(plan.loose.filter(isWanted), REMOTE_CONCURRENCY, async digest => {
      // Opened outside the call, so that damage here is not held against the remote.
      const blob = await source.openBlob(digest)
      await sendObject(remote, digest, { ...blob, files: 0 }, contentExpires, signal).finally(() => blob.close?.())
    })
  }
  const send = async (isWanted: (digest: Digest) => boolean): Promise<void> => {
    await sendContent(isWanted)
    // Read at the last moment, since another machine may be storing the same URL for longer.
    if (expires !== undefined && isUrlRecord(record)) sent = keepingLife(sent, await readTheirs())
    const bytes = bucketOf(sent)
    const putRecord = async ({ signal }: Attempt): Promise<void> => {
      isVetoed = (await veto?.(signal)) ?? false
      if (isVetoed) return
      await remote.store.put(bucketName(hashKey(key)), bytes, {
        size: bytes.length,
        expires: sent.fields.expires,
        signal,
      })
      remote.stats.bytesWritten += bytes.length
    }
    await remote.call(putRecord, uploadOptions(bytes.length, plan.files - 1, signal))
  }
  const objects = objectsOf(plan)
  // A copy under an old key does not count: it is lost to a reader, and unused to a prune, that has only one key.
  const [writing, ...underOldKeys] = keyViews(remote)
  const missing = async (digests: Digest[]): Promise<Set<Digest>> => {
    const present = await keepBlobs(writing, digests, contentExpires, signal)
    return new Set(digests.filter((_digest, at) => !present[at]))
  }
  const sendAll = async (): Promise<void> => {
    const lacking = await missing(objects)
    // An upload with almost nothing new may follow a miss on damaged content, so the objects that it reuses are read
    // back. A new version of a tree lacks at least a manifest and a file, and skips that cost.
    const present = objects.filter(digest => !lacking.has(digest))
    if (lacking.size + (source.sentAhead ?? 0) < 2) await areUndamaged(remote, present, signal)
    // The same tree may be there under this key, and what it left out must stay out of reach of a clean restore.
    if (lacking.size === 0 && record.fields.tree && source.keepingLeftOut)
      sent = await source.keepingLeftOut(await readTheirs())
    try {
      await send(digest => lacking.has(digest) || remote.suspect.has(blobName(digest)))
    } catch (error) {
      // The server collected something that it had a moment ago.
      if (statusOf(error) !== CONFLICT) throw error
      await send(() => true)
    }
    // A prune may have doomed any name that was there before. One of an earlier version deletes it under every key.
    const reused = underOldKeys.length > 0 ? objects : present
    if (reused.length === 0 || isVetoed) return
    await vetoPrune(writing, reused.map(blobName), signal)
    const lost = await missing(reused)
    await sendContent(digest => lost.has(digest))
  }
  await whilePinned(remote, objects, sendAll, signal)
  if (isVetoed) return false
  remote.stats.puts++
  return true
}

/** `from` is a source, or a cache folder in which the content stays meanwhile. Content that the remote has is skipped. False after a veto. */
export async function upload(
  remote: Remote,
  from: string | UploadSource,
  record: IndexRecord,
  signal?: AbortSignal,
  veto?: Veto,
): Promise<boolean> {
  const source = typeof from === 'string' ? cacheSource(from, record) : from
  try {
    if (usesPacks(remote, record)) return await uploadAs(remote, source, record, true, signal, veto)
  } catch (error) {
    // A server that refuses packs gets the files one by one. A refusal with another cause comes again there.
    if (!refusesPacks(error)) throw error
  }
  return uploadAs(remote, source, record, false, signal, veto).catch((error: unknown) => {
    const { renaming } = remote.settings
    if (renaming.length === 0 || !hasCode(error, 'EHTTP') || statusOf(error) !== 404) throw error
    const settings = renaming.join(' and ')
    ;(error as Error).message +=
      `. If that is a hashkeep server, it checks every upload, and so refuses a remote with ${settings}`
    throw Object.assign(error as Error, { remedy: `Remove ${settings} from that remote` })
  })
}
