// Sending a change that a failure has held up, without undoing what other machines have done since. The checks run
// inside the attempt that writes, because its retries may go on for many seconds.
//
// A delete leaves no record, and so no time. A late one therefore leaves a mark, which is a removal under a key of its
// own. Without a mark, a record that has gone while its content stays counts as deleted later than any late put.
import { isDeepStrictEqual } from 'node:util'
import { type Note, NOTE_LIFE } from '../../core/entries/outbox'
import { manifestPackOf } from '../../folders/packs/packing'
import { isUrlRecord } from '../../folders/trees/hash-url'
import { type Digest, strongest } from '../../format/digest'
import { blobName, bucketName, hashKey, type KeyHash } from '../../format/layout'
import {
  amend,
  encodeRecords,
  type IndexRecord,
  isLive,
  isRemoval,
  isSamePut,
  storedAtOf,
  tombstone,
} from '../../format/record'
import { isTransient } from '../../net/failures'
import { parseBucket } from '../objects'
import type { Remote } from '../remote'
import type { StoreCallOptions } from '../store'
import { isDamagedObject } from '../stores/failures'
import type { Redo } from './deleted'

const MARK = 'hashkeep-deleted:'

export const isDeleteMark = (record: IndexRecord): boolean => isRemoval(record) && record.fields.key.startsWith(MARK)

/** What is damaged or refused says nothing, and must not stop the change. */
function unlessPassing(error: unknown): null {
  if (isTransient(error) && !isDamagedObject(error)) throw error
  return null
}

/** `undefined` if the remote has no record, and `null` if that cannot be told. */
async function recordOn(
  remote: Remote,
  keyHash: KeyHash,
  options: StoreCallOptions,
): Promise<IndexRecord | undefined | null> {
  const name = bucketName(keyHash)
  const read = async (): Promise<IndexRecord | undefined> => {
    const body = await remote.store.get(name, { ...options, inspects: true })
    return body && (await parseBucket(remote, name, body)).records.at(-1)
  }
  return remote.settings.readable ? read().catch(unlessPassing) : null
}

/**
 * Whether another machine has changed the key since `record` was made. `base` is the value that it replaced, and `sent`
 * the content that this upload has brought. An amendment needs a record to be there.
 */
export async function isOvertaken(
  remote: Remote,
  { fields }: IndexRecord,
  { base, isAmendment, sent }: { base?: IndexRecord; isAmendment: boolean; sent: Digest[] },
  signal: AbortSignal,
): Promise<boolean> {
  const theirs = await recordOn(remote, hashKey(fields.key), { signal })
  // Of two stores of one URL, the longer life wins, whichever came first.
  if (
    theirs === null ||
    (!isAmendment && isUrlRecord(theirs) && (fields.expires ?? Infinity) > (theirs?.fields.expires ?? Infinity))
  )
    return false
  if (theirs)
    return isSamePut(theirs.fields, fields)
      ? theirs.fields.time > fields.time
      : storedAtOf(theirs.fields) > storedAtOf(fields)
  if (isAmendment) return true
  const deletedAt = (await recordOn(remote, hashKey(MARK + hashKey(fields.key)), { signal }))?.fields.time ?? 0
  if (deletedAt > storedAtOf(fields)) return true
  if (!isLive(base) || deletedAt > storedAtOf(base.fields)) return false
  // A remote that has lost everything has lost the content too.
  for (const digest of [...manifestPackOf(base).map(pack => pack.digest), ...strongest(base.digests)])
    if (!sent.some(({ hex }) => hex === digest.hex) && (await remote.store.has(blobName(digest), { signal })))
      return true
  return false
}

/** Deletes the remote's record, unless its value is newer than the change. A touch since then does not save it. */
export async function deleteOutdated(
  remote: Remote,
  { keyHash, storedAt, kind }: Note,
  signal: AbortSignal,
): Promise<boolean> {
  const options = { signal, seen: { versions: new Map<string, string>() } }
  const theirs = await recordOn(remote, keyHash, options)
  if (theirs && (storedAtOf(theirs.fields) >= storedAt || (kind !== 'delete' && isUrlRecord(theirs)))) return false
  if (theirs !== undefined) await remote.store.delete(bucketName(keyHash), options)
  if (kind !== 'delete') return true
  const mark = encodeRecords([amend(tombstone(MARK + keyHash), { time: storedAt })])
  await remote.store
    .put(bucketName(hashKey(MARK + keyHash)), mark, { signal, size: mark.length, expires: Date.now() + NOTE_LIFE })
    .catch(unlessPassing)
  return true
}

type Fields = Record<string, unknown>

const hasFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** What each side has made of `base`. Where both have changed a field, `later` wins. */
function merge(base: unknown, earlier: unknown, later: unknown): unknown {
  if (isDeepStrictEqual(later, base)) return earlier
  if (!hasFields(earlier) || !hasFields(later)) return later
  const mergeField = (name: string): unknown[] => [
    name,
    merge((base as Fields | undefined)?.[name], earlier[name], later[name]),
  ]
  return Object.fromEntries(Object.keys({ ...earlier, ...later }).map(mergeField))
}

/** The `Redo` of the amendments that made `ours` of `base`, whose own functions have gone with their process. */
export const redoFrom =
  (base: IndexRecord | undefined, { fields: ours }: IndexRecord): Redo =>
  record => {
    const theirs = record.fields
    if (!base || !isSamePut(theirs, ours)) return undefined
    return amend(
      record,
      (theirs.time > ours.time ? merge(base.fields, ours, theirs) : merge(base.fields, theirs, ours)) as Fields,
    )
  }
