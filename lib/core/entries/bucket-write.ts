// The two ways to change a bucket, and why they are safe side by side.
//
// A put appends its record and takes no lock. A rewrite (for maintenance, compaction, or a write that depends on what
// is there) takes the index lock, reads the bucket, and renames a new file over it. That would lose a record appended
// in between. So the appender looks for the lock after it has written, and then checks that its file is still the
// bucket. If it sees either sign of a rewrite, it waits for the lock, and appends again unless its record was kept.
import { type Awaitable, unless } from '../../base/awaitable'
import { newToken } from '../../fs/claim'
import { closing, openFile } from '../../fs/descriptors'
import { appendWhole, bestEffort, inWholeBlocks, isSameFile, removeFile, optional, writeAt } from '../../fs/files'
import { io, pooledIo } from '../../fs/io'
import { moveIntoPlace, removeTempFile, writeThenMove } from '../../fs/temp'
import {
  type Writer,
  createFile,
  createSharedFile,
  creating,
  creatingInShard,
  hasOwner,
  setFileOwner,
  syncDescriptor,
  syncFolders,
  tryLinkInShard,
} from '../../fs/writer'
import { BRIEF, type Lock, type LockName, mayBeLocked, waitForRelease, withBriefLock } from '../locks/lock'
import { type KeyHash, bucketPath, hashKey } from '../../format/layout'
import { bucketIn, readRecords } from './bucket-file'
import { announceChange } from '../memo/stamps'
import { type IndexRecord, RECORDS_KEPT, encodeRecords, newestOf } from '../../format/record'
import { type BigIntStats, constants } from 'node:fs'
import { KiB } from '../../base/units'

/** Sixteen locks cover the index, so that maintenance pays for one with many buckets. */
export function indexLock(keyHash: string): LockName {
  return { name: `index-${keyHash[0]}`, staleAfter: BRIEF }
}

/** The caller read the bucket under this same lock. `keepEmpty` leaves an empty file when no record remains. */
export async function replaceBucket(
  writer: Writer,
  lock: Lock,
  keyHash: KeyHash,
  records: readonly IndexRecord[],
  keepEmpty = false,
): Promise<void> {
  const path = bucketPath(writer.root, keyHash)
  if (records.length === 0 && !keepEmpty) {
    await removeFile(await lock.moveOut(path), pooledIo)
    return writer.durable ? syncFolders(writer, path) : undefined
  }
  const bytes = encodeRecords(records)
  const draft = lock.path(keyHash)
  const old = await io.stat(path)
  await closing(await lock.guard(() => openFile(draft, 'wx')), async fd => {
    // Whoever could append to the old bucket must be able to append to the new one.
    if (old) await optional(() => io.fchmod(fd, old.mode & 0o777))
    if (old && !hasOwner(writer)) await optional(() => io.fchown(fd, old.uid, old.gid))
    await setFileOwner(writer, fd)
    await writeAt(fd, 0, bytes)
    // The old bucket may hold a durable put, whoever replaces it.
    if (writer.durable || (old && old.size > 0)) await syncDescriptor(fd, writer.durable)
  })
  const move = (): Awaitable<void> => moveIntoPlace(writer, draft, path, io, () => lock.assertHeld())
  await creating(writer, path, () => lock.guard(move))
  writer.grown += Math.max(0, inWholeBlocks(bytes.length) - inWholeBlocks(old?.size ?? 0))
  if (writer.durable) await syncFolders(writer, path)
}

/**
 * Replaces the records of one key with what `change` makes of them, atomically among all writers.
 * Both lists are oldest first; `undefined` leaves the bucket alone. `change` may be called more than once.
 */
export async function rewriteKey(
  writer: Writer,
  key: string,
  change: (records: IndexRecord[]) => IndexRecord[] | undefined,
  keepEmpty = false,
): Promise<void> {
  const keyHash = hashKey(key)
  await withBriefLock(writer, indexLock(keyHash), async lock => {
    const all = (await unless(['ENOENT'], () => readRecords(bucketPath(writer.root, keyHash)))) ?? []
    const changed = change(all.filter(record => record.fields.key === key))
    if (!changed) return
    const others = all.filter(record => record.fields.key !== key)
    await replaceBucket(writer, lock, keyHash, [...others, ...changed], keepEmpty)
  })
}

/** Adds the record that `next` makes from the key's newest, if it makes one. No other write can come between the two. */
export async function appendAtomically(
  writer: Writer,
  key: string,
  next: (newest: IndexRecord | undefined) => IndexRecord | undefined,
): Promise<IndexRecord | undefined> {
  let added: IndexRecord | undefined
  try {
    await rewriteKey(writer, key, records => {
      added = next(records.at(-1))
      return added && [...records, added].slice(-RECORDS_KEPT)
    })
  } finally {
    if (added) announceChange(writer.root, key)
  }
  return added
}

function dropOldRecords(writer: Writer, key: string): Promise<void> {
  return rewriteKey(writer, key, records => (records.length > RECORDS_KEPT ? records.slice(-RECORDS_KEPT) : undefined))
}

const APPEND = constants.O_RDWR | constants.O_APPEND
/** After losing to rewriters this often, the writer becomes one, which always gets through. */
const APPEND_ATTEMPTS = 3
/** A bucket is compacted each time it grows by this much, or by this many records if that is more. */
const COMPACT_BYTES = 32 * KiB
const COMPACT_RECORDS = 64

function isDueForCompaction(bucketSize: number, added: number): boolean {
  const step = Math.max(COMPACT_BYTES, 2 ** Math.ceil(Math.log2(added * COMPACT_RECORDS)))
  return Math.floor(bucketSize / step) > Math.floor((bucketSize - added) / step)
}

/** Takes back the record of a write that failed after appending it, so that the old value stays. */
function retract(writer: Writer, { fields, json }: IndexRecord): Promise<void> {
  return rewriteKey({ ...writer, durable: false }, fields.key, records => {
    const index = records.findLastIndex(record => record.json === json)
    return index < 0 ? undefined : records.toSpliced(index, 1)
  })
}

/**
 * Adds the record only if the key has no bucket at all, which takes no lock. False if it has, or links do not work.
 * A load links the bucket out of its `ticket`, so once a removal has deleted that, no record can follow.
 */
export async function startBucket(writer: Writer, record: IndexRecord, ticket?: Lock): Promise<boolean> {
  const keyHash = hashKey(record.fields.key)
  const [path, lock] = [bucketPath(writer.root, keyHash), indexLock(keyHash)]
  const bytes = encodeRecords([record])
  const link = async (temp: string): Promise<boolean> => {
    const isLinked = await tryLinkInShard(writer, 'index', temp, path)
    if (isLinked) {
      writer.grown += inWholeBlocks(bytes.length)
      announceChange(writer.root, record.fields.key)
      if (writer.durable) await syncFolders(writer, path)
    }
    const isAdded = isLinked && (!ticket || (await isStillThere(temp)))
    await removeTempFile(temp)
    return Boolean(isAdded)
  }
  // A rewriter that found no bucket replaces this one. Its write then stands, and the load's does not count.
  const isStillThere = async (temp: string): Promise<boolean | undefined> => {
    if (await mayBeLocked(writer.root, lock)) await waitForRelease(writer.root, lock)
    if ((await io.stat(temp))?.nlink === 2) return true
    return (await unless(['ENOENT'], () => readRecords(path)))?.some(({ json }) => json === record.json)
  }
  if (!ticket) return writeThenMove(writer, bytes, link)
  const draft = ticket.path(newToken())
  return (await optional(() => createFile(writer, draft, bytes))) && link(draft)
}

function openToAppend(writer: Writer, path: string): Awaitable<number> {
  if (writer.umask === undefined)
    return creatingInShard(writer, 'index', path, () => openFile(path, APPEND | constants.O_CREAT))
  const create = async (): Promise<void> =>
    unless(['EEXIST'], () => creating(writer, path, () => createSharedFile(writer, path)))
  return creating(writer, path, () => openFile(path, APPEND), create)
}

/** Once this resolves, every rewrite of the bucket has either seen the record or will. */
export async function appendRecord(writer: Writer, record: IndexRecord): Promise<void> {
  const { root } = writer
  const { key } = record.fields
  const keyHash = hashKey(key)
  const path = bucketPath(root, keyHash)
  const lock = indexLock(keyHash)
  const bytes = encodeRecords([record])
  let appended = false
  let bucketSize = 0
  let copiesWritten = 0
  const copiesIn = (records: IndexRecord[]): number => records.filter(({ json }) => json === record.json).length

  const appendUndisturbed = async (fd: number): Promise<boolean> => {
    if (hasOwner(writer)) await setFileOwner({ ...writer, umask: undefined }, fd)
    await appendWhole(fd, bytes)
    appended = true
    if (writer.durable) await syncDescriptor(fd)
    // In this order: a rewriter that read before the write still holds the lock, or has replaced the file by now.
    const locked = await mayBeLocked(root, lock)
    const written = await io.fstat(fd)
    bucketSize = written.size
    writer.grown += inWholeBlocks(bucketSize) - inWholeBlocks(bucketSize - bytes.length)
    const exactly = (): Awaitable<BigIntStats | undefined>[] => [
      io.fstat(fd, { bigint: true }),
      io.stat(path, { bigint: true }),
    ]
    if (!locked && (await isSameFile(written, await io.stat(path), exactly))) return true
    copiesWritten = copiesIn((await bucketIn(fd)).records)
    return false
  }

  // A record that a rewrite carried over may have been built on since, so it must not be appended again.
  // Copies are counted, because an earlier put in the same millisecond leaves an equal record.
  const wasCarriedOver = async (): Promise<boolean> => {
    const records = (await unless(['ENOENT'], () => readRecords(path))) ?? []
    return newestOf(records, key)?.json === record.json || copiesIn(records) >= Math.max(1, copiesWritten)
  }

  try {
    // A plain loop, because every put passes here and `poll` would add promises to it.
    for (let attempt = 1; ; attempt++) {
      if (await closing(await openToAppend(writer, path), appendUndisturbed)) break
      await waitForRelease(root, lock)
      if (await wasCarriedOver()) break
      if (attempt === APPEND_ATTEMPTS) {
        await appendAtomically(writer, key, () => record)
        break
      }
    }
    if (writer.durable) await syncFolders(writer, path)
  } catch (error) {
    if (appended) await bestEffort(() => retract(writer, record))
    throw error
  } finally {
    if (appended) announceChange(root, key)
  }
  if (isDueForCompaction(bucketSize, bytes.length)) await bestEffort(() => dropOldRecords(writer, key))
}
