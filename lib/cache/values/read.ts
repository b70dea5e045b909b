import { after } from '../../base/awaitable'
import { type LongCallOptions, track } from '../../base/progress'
import { copyBlob, readContent } from '../../core/content/read'
import type { IndexRecord } from '../../format/record'
import { openValue, readValue } from '../../folders/trees/value'
import { userPath } from '../../fs/paths'
import { MARK_USED_EVERY_MS, Memoizer, dataOf, recall, recordOf } from '../../core/memo/memo'
import { type Call, runCall } from '../calls/call'
import type { Keyspace } from '../keyspace'
import type { Settings } from '../settings'
import type { Entry, EntryWithData, ReadOptions } from '../types'
import { type LocalRead, count, findRecords, lookUp, lookUpMany, readLocal } from './lookup'

/** Under a size limit, memoized keys must look as busy on disk as they are. */
const MARK_USED_UNDER_LIMIT_MS = 10

/** How often the hits of a memoized value are recorded on disk as a use. */
export const markUsedEveryOf = ({ readOnly, maxSize }: Settings): number =>
  readOnly ? Infinity : maxSize === undefined ? MARK_USED_EVERY_MS : MARK_USED_UNDER_LIMIT_MS

/** Turns an entry into what the caller wants; `undefined` makes it a miss. */
export type Decode<T> = (entry: EntryWithData) => T | undefined | Promise<T | undefined>

export interface Hit<T> {
  value: T
  size: number
}

export const asIs: Decode<EntryWithData> = entry => entry

export function withData(keyspace: Keyspace, record: IndexRecord, data: Buffer): EntryWithData {
  const entry = keyspace.entryOf(record) as EntryWithData
  entry.data = data
  return entry
}

export function valueReader<T>(keyspace: Keyspace, decode: Decode<T>, signal?: AbortSignal): LocalRead<Hit<T>> {
  const { shared } = keyspace
  const { root, access } = shared
  const { memoize, copy } = shared.settings
  const markUsedEvery = markUsedEveryOf(shared.settings)
  // Only a caller that gets the whole entry sees its `tree` field, which says that the data is a manifest.
  const readTree = async (record: IndexRecord): Promise<EntryWithData> =>
    withData(keyspace, record, await readContent(root, record.digests, access, signal))
  // `after` saves the small get a promise.
  return async key => {
    const memoized = memoize ? await recall(shared, key, shared.settings, markUsedEvery) : undefined
    const memoizer = memoize && !memoized ? new Memoizer(shared, key, memoize) : undefined
    const entry = memoized
      ? withData(keyspace, recordOf(memoized, copy), dataOf(memoized, copy))
      : await readLocal(shared, key, record =>
          record.fields.tree && decode === asIs
            ? readTree(record)
            : after(readValue(root, record, access, signal), data => {
                if (!data) return undefined
                memoizer?.add(data)
                memoizer?.keep(record.digests, record)
                return withData(keyspace, record, data)
              }),
        )
    const value = entry && (await decode(entry))
    return entry && value !== undefined ? { value, size: entry.data.length } : undefined
  }
}

/** Whether the record has a value that `decode` gives. */
export async function isValueFor<T>(call: Call, decode: Decode<T>, { fields }: IndexRecord): Promise<boolean> {
  const { signal } = call.options
  if (fields.tree || decode === asIs) return !fields.tree
  return (await lookUp(call.shared, fields.key, valueReader(call.keyspace, decode, signal), signal)) !== undefined
}

async function readOne<T>(
  { keyspace, shared, key, options: { signal } }: Call,
  decode: Decode<T>,
): Promise<T | undefined> {
  const hit = await lookUp(shared, key, valueReader(keyspace, decode, signal), signal)
  count(shared, key, hit?.size)
  return hit?.value
}

export function get<T>(
  keyspace: Keyspace,
  name: 'get' | 'json().get',
  key: string,
  decode: Decode<T>,
  options?: ReadOptions,
  decodeRunsUserCode = false,
): Promise<T | undefined> {
  return runCall(keyspace, name, key, options, readOne<T>, call => {
    if (decodeRunsUserCode) call.dependsOnUser()
    return decode
  })
}

export function getMany<T>(
  keyspace: Keyspace,
  keys: readonly string[],
  decode: Decode<T>,
  given?: LongCallOptions,
  name: 'getMany' | 'hasMany' = 'getMany',
): Promise<(T | undefined)[]> {
  const work = async ({ shared, keys, options }: Call<LongCallOptions>): Promise<(T | undefined)[]> => {
    const hits = await lookUpMany(shared, keys, valueReader(keyspace, decode, options.signal), options)
    return hits.map((hit, index) => {
      count(shared, keys[index], hit?.size)
      return hit?.value
    })
  }
  // `decode` may run the user's schema.
  return runCall(keyspace, name, keys, given, work, call => call.dependsOnUser())
}

export function infoMany(
  keyspace: Keyspace,
  name: 'info' | 'has' | 'hasMany',
  keys: readonly string[],
  given?: LongCallOptions,
): Promise<(Entry | undefined)[]> {
  return runCall(keyspace, name, keys, given, async ({ shared, keys, options }) =>
    (await findRecords(shared, keys, options)).map(record => record && keyspace.entryOf(record)),
  )
}

export function copy(
  keyspace: Keyspace,
  key: string,
  dest: string,
  given?: LongCallOptions,
): Promise<Entry | undefined> {
  const work = async (
    { shared, key: fullKey, options }: Call<LongCallOptions>,
    path: string,
  ): Promise<Entry | undefined> => {
    const { signal } = options
    const copyValue = async (record: IndexRecord): Promise<Entry | undefined> => {
      const onBytes = track(options, 'copying', 'bytes', record.fields.size)
      const blob = await openValue(shared.root, record, shared.access)
      if (!blob) return undefined
      await copyBlob(blob, path, { signal, onBytes })
      return keyspace.entryOf(record)
    }
    const entry = await lookUp(shared, fullKey, () => readLocal(shared, fullKey, copyValue), signal)
    count(shared, fullKey, entry && (entry.size ?? 0))
    return entry
  }
  return runCall(keyspace, 'copy', key, given, work, () => userPath(dest, 'The destination'))
}
