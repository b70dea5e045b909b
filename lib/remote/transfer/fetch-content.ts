// Bringing content from a remote into the local cache: one object at a time, or a tree's in packs.
import { unless } from '../../base/awaitable'
import { FILE_CONCURRENCY, forEach } from '../../base/concurrency'
import { codedError, hasCode } from '../../base/errors'
import { MiB } from '../../base/units'
import { Pins } from '../../core/content/pins'
import { findBlob, isIntact, missingBlobs } from '../../core/content/read'
import { storeContent } from '../../core/content/write'
import { checkContentJob } from '../../folders/extension'
import { type Pack, unpack } from '../../folders/packs/pack'
import { expectPacks, manifestPackOf, packOfRun, packsWith, splitFiles } from '../../folders/packs/packing'
import { holdTree } from '../../folders/trees/hold'
import { digestOf, isFile, readManifest, type TreeItem } from '../../folders/trees/manifest'
import { checkTreeSize } from '../../folders/trees/save/size-limits'
import { type Digest, formatIntegrity, type SizeLimit, strongest } from '../../format/digest'
import { blobName } from '../../format/layout'
import type { IndexRecord } from '../../format/record'
import { UNREADABLE } from '../../fs/files'
import { runOnFiles } from '../../fs/workers/bulk'
import { inRoot, type Writer } from '../../fs/writer'
import { statusOf } from '../../net/failures'
import type { Attempt } from '../../net/retry'
import { fetchPack, PACKS_AT_ONCE, readObjects } from '../objects'
import { Remote } from '../remote'
import type { ByteStream } from '../store'
import { isDamagedObject } from '../stores/failures'
import { discardDamaged, READ_BACK_BYTES } from './repair'

export interface DownloadOptions {
  limit?: SizeLimit
  signal?: AbortSignal
}

export interface Wanted {
  digest: Digest
  /** As the record or the manifest says. */
  size: number
}

/** Ends a body that goes on for ever. It has slack, because cacache records a text's length in characters. */
export function boundFor(size: unknown, limit: SizeLimit | undefined): SizeLimit | undefined {
  const bytes = typeof size === 'number' ? size * 3 + MiB : Infinity
  return limit && limit.bytes <= bytes ? limit : { bytes, name: 'its record allows' }
}

export function isLocalFailure({ root }: { root: string }, error: unknown): boolean {
  return (
    hasCode(error, 'ENOSPC', 'EDQUOT') || Boolean((error as NodeJS.ErrnoException).path?.startsWith(inRoot(root, '')))
  )
}

/** Whether the failure is the object's own. One that is too long for its record may be, so it gets the same second look. */
export async function discardIfWrong(
  remote: Remote,
  { digest, size }: Wanted,
  error: unknown,
  { limit, signal }: DownloadOptions,
): Promise<boolean> {
  const isTooLong = hasCode(error, 'ETOOLARGE') && (error as { limit?: number }).limit !== limit?.bytes
  if (!isTooLong && !isDamagedObject(error)) return false
  await discardDamaged(remote, digest, (boundFor(size, limit)?.bytes ?? Infinity) + READ_BACK_BYTES, signal)
  return true
}

export function lacksContent(remote: Remote, digest: Digest): Error {
  return codedError('ENOENT', `${remote.label} has a record for ${formatIntegrity([digest])}, but not the content`)
}

async function isHere(pins: Pins, digest: Digest): Promise<boolean> {
  if (!(await findBlob(pins.writer.root, [digest]))) return false
  await pins.add(digest)
  return Boolean(await unless(UNREADABLE, () => isIntact(pins.writer.root, digest)))
}

/** Brings each blob that is not here, pinned. Gives the remote's failures by the blob's name. A local one rejects. */
export async function fetchBlobs(
  remote: Remote,
  pins: Pins,
  wanted: readonly Wanted[],
  { limit, signal }: DownloadOptions,
): Promise<Map<string, unknown>> {
  const missing: Wanted[] = []
  const distinct = [...new Map(wanted.map(each => [blobName(each.digest), each])).values()]
  await forEach(distinct, FILE_CONCURRENCY, async each => (await isHere(pins, each.digest)) || missing.push(each))
  const names = missing.map(({ digest }) => blobName(digest))
  const storing: Promise<unknown>[] = []
  const store = (body: ByteStream, index: number, attempt: Attempt): Promise<unknown> => {
    const { digest, size } = missing[index]
    const stored = storeContent(pins, body, {
      algorithms: [digest.algorithm],
      integrity: [digest],
      limit: boundFor(size, limit),
      signal: attempt.signal,
    })
    storing.push(stored)
    return stored
  }
  const sizes = missing.map(({ size }) => size)
  // An attempt that timed out is still cleaning up, or pinning.
  const outcomes = await readObjects(remote, names, store, signal, sizes).finally(() => Promise.allSettled(storing))
  const failures = new Map<string, unknown>()
  for (const [index, { digest }] of missing.entries()) {
    if (outcomes[index]?.value) continue
    const error = outcomes[index]?.error ?? lacksContent(remote, digest)
    if (isLocalFailure(pins.writer, error)) throw error
    failures.set(names[index], error)
  }
  await forEach(missing, PACKS_AT_ONCE, (each, index) =>
    discardIfWrong(remote, each, failures.get(names[index]), { limit, signal }),
  )
  return failures
}

/** Opens these packs into the cache, without pins. Gives those that it could, and the failure of one that was wrong. */
async function fetchPacks(
  remote: Remote,
  writer: Writer,
  packs: Pack[],
  signal?: AbortSignal,
): Promise<{ opened: Pack[]; damage?: unknown }> {
  const result: { opened: Pack[]; damage?: unknown } = { opened: [] }
  await forEach(packs, PACKS_AT_ONCE, async pack => {
    try {
      const { value: bytes, error } = (await fetchPack(remote, pack, signal)) ?? {}
      if (error) throw error
      if (!bytes) return
      expectPacks(packs)
      await unpack({ writer, bytes, digest: pack.digest, size: pack.size }, signal)
      result.opened.push(pack)
    } catch (error) {
      // A bucket that may not be listed answers 403 for what it lacks.
      if (!(await discardIfWrong(remote, pack, error, { signal })) && statusOf(error) !== 403) throw error
      result.damage ??= error
    }
  })
  return result
}

interface Part {
  blobs: Wanted[]
  packs: Pack[]
  /** Keeps the blobs from sweeps. `isLong` if more is still to be fetched. */
  hold(isLong: boolean): Promise<void>
}

async function fetchPart(
  remote: Remote,
  pins: Pins,
  { blobs, packs, hold }: Part,
  options: DownloadOptions,
): Promise<void> {
  const { writer } = pins
  const { root } = writer
  const { signal } = options
  const digests = blobs.map(({ digest }) => digest)
  const absent = new Set(await missingBlobs(root, digests))
  const present = blobs.filter(({ digest }) => !absent.has(digest))
  const verdicts = await unless(UNREADABLE, () =>
    runOnFiles<{ root: string }, Wanted, boolean>(checkContentJob, { root }, present, { signal }),
  )
  const faulty = [...absent, ...present.filter((_blob, at) => !verdicts?.[at]).map(({ digest }) => digest)]
  const { opened, damage } = await fetchPacks(remote, writer, packsWith(packs, faulty), signal)
  const brought = new Set(opened.flatMap(({ members }) => members.map(({ hex }) => hex)))
  const lacking = new Set(faulty.filter(({ hex }) => !brought.has(hex)))
  await hold(lacking.size > 0)
  // Until now nothing held them, so a sweep may have taken some.
  const swept = (await missingBlobs(root, digests)).filter(digest => !lacking.has(digest))
  await fetchPacks(remote, writer, packsWith(packs, swept), signal)
  for (const digest of await missingBlobs(root, swept)) lacking.add(digest)
  const loose = blobs.filter(({ digest }) => lacking.has(digest))
  const [failure] = (await fetchBlobs(remote, pins, loose, options)).values()
  if (failure) throw hasCode(failure, 'ENOENT') ? (damage ?? failure) : failure
}

/** Brings a tree's manifest and the files that `needs` passes, from packs where the remote has those. They stay until the pins are released. */
export async function fetchTree(
  remote: Remote,
  pins: Pins,
  record: IndexRecord,
  options: DownloadOptions,
  needs?: (item: TreeItem) => boolean,
): Promise<TreeItem[]> {
  const [manifest] = strongest(record.digests)
  const own = { blobs: [{ digest: manifest, size: record.fields.size }], packs: manifestPackOf(record) }
  await fetchPart(remote, pins, { ...own, hold: () => pins.add(manifest) }, options)
  const items = await readManifest(pins.writer.root, [manifest], 'inspect')
  const needed = needs ? items.filter(needs) : items
  await checkTreeSize(needed, { limit: options.limit }, pins.writer.root)
  const blobs = [...new Map(needed.filter(isFile).map(file => [file.integrity, file])).values()].map(file => ({
    digest: digestOf(file),
    size: file.size,
  }))
  const digests = blobs.map(({ digest }) => digest)
  // The caller reads a part while it is held, which takes long.
  const hold = (isLong: boolean): Promise<void> => holdTree(pins, record, digests, isLong || Boolean(needs))
  const runs = splitFiles(items, manifest.algorithm).runs.filter(run => !needs || run.some(needs))
  await fetchPart(remote, pins, { blobs, packs: runs.map(packOfRun), hold }, options)
  return items
}
