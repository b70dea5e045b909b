import { after } from '../../base/awaitable'
import { type LongCallOptions, track } from '../../base/progress'
import { copyBlob } from '../../content/copy'
import { openBlob, readContent } from '../../content/read'
import type { IndexRecord } from '../../entries/record'
import { checkPath } from '../../files/output-file'
import { Memoizer, dataOf, recall, recordOf } from '../../memo/memo'
import type { View } from '../keyspace'
import type { Entry, EntryWithData, ReadOptions } from '../types'
import { type LocalRead, count, findRecords, fullKeys, lookUp, lookUpMany, readLocal } from './lookup'

/** Under a size limit, memoized keys must look as busy on disk as they are. */
const MARK_USED_UNDER_LIMIT_MS = 10

/** Turns an entry into what the caller wants; `undefined` makes it a miss. */
export type Decode<T> = (entry: EntryWithData) => T | undefined | Promise<T | undefined>

export interface Hit<T> {
  value: T
  size: number
}

export const asIs: Decode<EntryWithData> = entry => entry

export function withData(view: View, record: IndexRecord, data: Buffer): EntryWithData {
  const entry = view.entryOf(record) as EntryWithData
  entry.data = data
  return entry
}

export function valueReader<T>(view: View, decode: Decode<T>, signal?: AbortSignal): LocalRead<Hit<T>> {
  const { core } = view
  const {
    root,
    access,
    settings: { memoize, readOnly, maxSize },
  } = core
  const markUsedEvery = readOnly ? Infinity : maxSize === undefined ? undefined : MARK_USED_UNDER_LIMIT_MS
  return async key => {
    const memoized = recall(root, key, memoize, markUsedEvery)
    const memoizer = memoize && !memoized ? new Memoizer(root, key, memoize) : undefined
    const entry = memoized
      ? withData(view, recordOf(memoized), dataOf(memoized))
      : await readLocal(core, key, record =>
          after(readContent(root, record.digests, access, signal), data => {
            memoizer?.add(data)
            memoizer?.keep(record.digests, record)
            return withData(view, record, data)
          }),
        )
    const value = entry && (await decode(entry))
    return entry && value !== undefined ? { value, size: entry.data.length } : undefined
  }
}

export async function get<T>(
  view: View,
  key: string,
  decode: Decode<T>,
  { signal }: ReadOptions = {},
): Promise<T | undefined> {
  const fullKey = view.fullKey(key)
  const hit = await lookUp(view.core, fullKey, valueReader(view, decode, signal), signal)
  count(view.core, fullKey, hit?.size)
  return hit?.value
}

export async function getMany<T>(
  view: View,
  keys: readonly string[],
  decode: Decode<T>,
  options: LongCallOptions = {},
): Promise<(T | undefined)[]> {
  const full = fullKeys(view, keys)
  return (await lookUpMany(view.core, full, valueReader(view, decode, options.signal), options)).map((hit, index) => {
    count(view.core, full[index], hit?.size)
    return hit?.value
  })
}

export async function infoMany(
  view: View,
  keys: readonly string[],
  options: LongCallOptions = {},
): Promise<(Entry | undefined)[]> {
  return (await findRecords(view.core, fullKeys(view, keys), options)).map(record => record && view.entryOf(record))
}

export async function copy(
  view: View,
  key: string,
  dest: string,
  options: LongCallOptions = {},
): Promise<Entry | undefined> {
  const { core } = view
  const { signal } = options
  const fullKey = view.fullKey(key)
  const path = checkPath(dest, 'The destination')
  const entry = await lookUp(
    core,
    fullKey,
    () =>
      readLocal(core, fullKey, async record => {
        const onBytes = track(options, 'copying', 'bytes', record.fields.size)
        await copyBlob(await openBlob(core.root, record.digests, core.access), path, { signal, onBytes })
        return view.entryOf(record)
      }),
    signal,
  )
  count(core, fullKey, entry && (entry.size ?? 0))
  return entry
}
