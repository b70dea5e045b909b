// A delete leaves no record on a remote, and so no time. It leaves a mark, by which a put that an outage has held up
// can tell that it comes too late. A mark is a removal of a key of its own, which our server keeps like any record.
import { hasCode } from '../../base/errors'
import { DAY } from '../../base/units'
import type { Note } from '../../core/entries/outbox'
import { hashKey, type KeyHash } from '../../format/layout'
import { amend, encodeRecords, type IndexRecord, isRemoval, tombstone } from '../../format/record'
import { failureOf } from '../../net/failures'
import type { Remote } from '../remote'

export const MARKS_FOLDER = 'hashkeep-v1/deleted/'
const KEY_START = 'hashkeep-deleted:'
/** In a store that expires objects. In any other a prune removes the marks, as it does the deleted keys' content. */
const MARK_LIFE = DAY

export const markName = (keyHash: KeyHash): string => MARKS_FOLDER + keyHash

/** For a mark's name, the bucket of its record. */
export const parseMarkName = (name: string): KeyHash | undefined =>
  name.startsWith(MARKS_FOLDER) ? hashKey(KEY_START + name.slice(MARKS_FOLDER.length)) : undefined

export const isDeleteMark = (record: IndexRecord): boolean =>
  isRemoval(record) && record.fields.key.startsWith(KEY_START)

/** Fails only if the remote is down. A store that is full, or takes no such names, must still get the delete. */
export async function putMark(
  { store }: Remote,
  { keyHash, time }: Pick<Note, 'keyHash' | 'time'>,
  signal: AbortSignal,
): Promise<void> {
  const bytes = encodeRecords([amend(tombstone(KEY_START + keyHash), { time })])
  await store
    .put(markName(keyHash), bytes, { signal, size: bytes.length, expires: Date.now() + MARK_LIFE })
    .catch((error: unknown) => {
      if (failureOf(error).kind === 'passing' || hasCode(error, 'ECLOSED')) throw error
    })
}
