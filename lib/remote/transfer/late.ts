// Sending a change that a failure has held up, without undoing what other machines have done since. The checks run
// inside the attempt that writes, because its retries may go on for many seconds.
import { isDeepStrictEqual } from 'node:util'
import { collect } from '../../base/streams/source'
import type { Note } from '../../core/entries/outbox'
import { isUrlRecord } from '../../folders/trees/hash-url'
import { bucketName, hashKey } from '../../format/layout'
import {
  amend,
  decodeRecords,
  type IndexRecord,
  isNewer,
  MAX_BUCKET_BYTES,
  isSamePut,
  storedAtOf,
} from '../../format/record'
import { isTransient } from '../../net/failures'
import type { Remote } from '../remote'
import type { StoreCallOptions } from '../store'
import { isDamagedObject } from '../stores/failures'
import { markName, putMark } from './delete-marks'
import type { Redo } from './deleted'

/** `undefined` if the remote has no such object, and `null` if that cannot be told, which must not stop the change. */
async function recordIn(
  remote: Remote,
  name: string,
  options: StoreCallOptions,
): Promise<IndexRecord | undefined | null> {
  try {
    const body = remote.settings.readable ? await remote.store.get(name, { ...options, inspects: true }) : null
    return body && (decodeRecords(await collect(body, MAX_BUCKET_BYTES, name)).records.at(-1) ?? null)
  } catch (error) {
    if (isTransient(error) && !isDamagedObject(error)) throw error
    return null
  }
}

/** Whether another machine has changed the key since `ours` was made. An amendment needs a record to be there. */
export async function isOvertaken(
  remote: Remote,
  ours: IndexRecord,
  isAmendment: boolean,
  signal: AbortSignal,
): Promise<boolean> {
  const keyHash = hashKey(ours.fields.key)
  const theirs = await recordIn(remote, bucketName(keyHash), { signal })
  if (theirs === undefined && isAmendment) return true
  const latest = theirs ?? (await recordIn(remote, markName(keyHash), { signal }))
  if (!latest) return false
  // Of two stores of one URL, the longer life wins, whichever came first.
  const outlives = (ours.fields.expires ?? Infinity) > (latest.fields.expires ?? Infinity)
  return isNewer(latest, ours) && !(outlives && !isAmendment && isUrlRecord(latest))
}

/** Deletes the remote's record, unless its value is newer than the change. A touch since then does not save it. */
export async function deleteOutdated(remote: Remote, note: Note, signal: AbortSignal): Promise<boolean> {
  const { keyHash, storedAt, kind } = note
  const options = { signal, seen: { versions: new Map<string, string>() } }
  const theirs = await recordIn(remote, bucketName(keyHash), options)
  if (theirs && (storedAtOf(theirs.fields) >= storedAt || (kind !== 'delete' && isUrlRecord(theirs)))) return false
  if (theirs !== undefined) await remote.store.delete(bucketName(keyHash), options)
  if (kind === 'delete' && ((await recordIn(remote, markName(keyHash), { signal }))?.fields.time ?? 0) < storedAt)
    await putMark(remote, note, signal)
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
