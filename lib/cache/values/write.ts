import { FILE_CONCURRENCY, forEach } from '../../base/concurrency'
import { badOption, checkCount, codedError } from '../../base/errors'
import { rejecting } from '../../base/gate'
import { optionsForLater } from '../../base/options'
import { type LongCallOptions, track } from '../../base/progress'
import { checkLimit } from '../../content/checks'
import { toDigests } from '../../content/digest'
import { type Pins, withPins } from '../../content/pins'
import { checkBlob, openBlob } from '../../content/read'
import type { StageOptions } from '../../content/stage'
import { findRecord } from '../../entries/read'
import { type Draft, type IndexRecord, draftOf, isLive, tombstone } from '../../entries/record'
import { appendAtomically } from '../../entries/rewrite'
import { addRecord, prepareEntry } from '../../entries/write'
import { pathData } from '../../files/file-source'
import { io } from '../../files/io'
import { userPath } from '../../files/paths'
import { Memoizer } from '../../memo/memo'
import {
  type Bytes,
  type Data,
  abandon,
  checkData,
  holdErrors,
  isStreamed,
  keptForLater,
  toBuffer,
} from '../../streams/source'
import type { Keyspace } from '../keyspace'
import { ttlFor } from '../settings'
import type { SharedState } from '../shared-state'
import type { CachePutOptions, Conditions, Entry, PutItem, WriteOptions } from '../types'
import { findRecords, fullKeys, lookUp, readLocal } from './lookup'

/** A put whose arguments have passed every check that needs no disk. */
export interface Put {
  draft: Draft
  staging: StageOptions
  conditions: Conditions
}

function draftFor(keyspace: Keyspace, key: string, { metadata, ttl }: WriteOptions, tree?: true): Draft {
  const { settings } = keyspace.shared
  const draft = draftOf(keyspace.fullKey(key), { metadata, tree, ttl: ttlFor(settings, ttl, settings.ttl) })
  keyspace.shared.assertWritable()
  return draft
}

export function checkPut(keyspace: Keyspace, key: string, options: CachePutOptions, tree?: true): Put {
  return putOf(keyspace.shared, draftFor(keyspace, key, options, tree), options)
}

function putOf(shared: SharedState, draft: Draft, options: CachePutOptions): Put {
  const { algorithm, limit } = shared.settings
  const { ifAbsent, ifPresent, signal } = options

  if (ifAbsent && ifPresent) throw codedError('EBADOPTION', 'A put cannot be both ifAbsent and ifPresent')
  const size = options.size == null ? undefined : checkCount(options.size, 'size')
  checkLimit(size, limit)
  const integrity = options.integrity == null ? undefined : toDigests(options.integrity)
  const onBytes = options.onProgress && track(options, 'writing', 'bytes', size)
  return {
    draft,
    staging: { algorithms: [algorithm], integrity, size, limit, signal, onBytes },
    conditions: { ifAbsent, ifPresent },
  }
}

/** Looks at the key now, and returns the test to make again under the lock; `undefined` if it has already failed. */
async function conditionFor(
  shared: SharedState,
  { draft, conditions, staging }: Put,
): Promise<((newest?: IndexRecord) => boolean) | undefined> {
  let damaged: IndexRecord | undefined
  const present = await lookUp(
    shared,
    draft.key,
    key =>
      readLocal(shared, key, async record => {
        damaged = record
        await checkBlob(await openBlob(shared.root, record.digests, 'inspect'), staging.signal)
        damaged = undefined
        return true
      }),
    staging.signal,
  )
  const wanted = Boolean(conditions.ifPresent)
  return Boolean(present) === wanted
    ? newest => (isLive(newest) && newest.json !== damaged?.json) === wanted
    : undefined
}

/** The Cache's one write: `prepare` stores the content, pinned. `undefined` if a condition failed. */
export function commitPut(
  shared: SharedState,
  put: Put,
  prepare: (pins: Pins) => Promise<IndexRecord>,
  whilePinned?: (record: IndexRecord) => unknown,
): Promise<IndexRecord | undefined> {
  const isConditional = put.conditions.ifAbsent || put.conditions.ifPresent
  return shared.write(writer =>
    withPins(writer, async pins => {
      const holds = isConditional ? await conditionFor(shared, put) : undefined
      if (isConditional && !holds) return undefined
      const prepared = await (shared.tiers ? shared.afterNewest(await prepare(pins)) : prepare(pins))
      const record = await (holds
        ? appendAtomically(writer, put.draft.key, newest => (holds(newest) ? prepared : undefined))
        : addRecord(writer, prepared))
      if (record && whilePinned) await whilePinned(record)
      if (record) await shared.announce(record, pins)
      return record
    }),
  )
}

export async function putData(
  shared: SharedState,
  put: Put,
  data: Data,
  whilePinned?: (record: IndexRecord) => unknown,
): Promise<IndexRecord | undefined> {
  const { settings } = shared
  const bytes = isStreamed(data) ? undefined : (data as Buffer)
  checkLimit(bytes?.length, settings.limit)
  const memoizer = bytes && settings.memoize ? new Memoizer(shared, put.draft.key, settings.memoize, 1) : undefined
  const source = (bytes && memoizer?.add(bytes)) ?? data
  const record = await shared.whenRoomFor(bytes?.length, put.staging.signal, () =>
    commitPut(shared, put, pins => prepareEntry(pins, put.draft, source, put.staging), whilePinned),
  )
  if (record) memoizer?.keep(record.digests, record)
  return record
}

async function putBytes(
  keyspace: Keyspace,
  draft: Draft,
  data: Bytes,
  options: CachePutOptions,
): Promise<Entry | undefined> {
  const record = await putData(keyspace.shared, putOf(keyspace.shared, draft, options), toBuffer(data))
  return record && keyspace.entryOf(record)
}

export function put(
  keyspace: Keyspace,
  key: string,
  data: Data,
  options?: CachePutOptions,
): Promise<Entry | undefined> {
  if (isStreamed(data)) return putStreamed(keyspace, key, data, options ?? {})
  return rejecting(() => {
    const { queue } = keyspace.shared
    const [held, given] = queue.isFull ? [keptForLater(data), optionsForLater(options)] : [data, options ?? {}]
    return queue.run(putBytes.bind(undefined, keyspace, draftFor(keyspace, key, given), held, given), given.signal)
  })
}

async function putStreamed(
  keyspace: Keyspace,
  key: string,
  data: AsyncIterable<Bytes>,
  options: CachePutOptions,
): Promise<Entry | undefined> {
  let record: IndexRecord | undefined
  holdErrors(data)
  try {
    record = await putData(keyspace.shared, checkPut(keyspace, key, options), data)
    return record && keyspace.entryOf(record)
  } finally {
    if (!record) abandon(data)
  }
}

export async function putFile(
  keyspace: Keyspace,
  key: string,
  path: string,
  options: CachePutOptions = {},
): Promise<Entry | undefined> {
  const work = putFileNow.bind(undefined, keyspace, draftFor(keyspace, key, options), userPath(path, 'The file'), {
    ...options,
  })
  return keyspace.shared.queue.run(work, options.signal)
}

async function putFileNow(
  keyspace: Keyspace,
  draft: Draft,
  source: string,
  options: CachePutOptions,
): Promise<Entry | undefined> {
  const { shared } = keyspace
  const checked = putOf(shared, draft, options)
  const prepare = async (pins: Pins): Promise<IndexRecord> => {
    const { data, size } = await pathData(source, options.signal)
    checkLimit(size, checked.staging.limit)
    const onBytes = track(options, 'writing', 'bytes', size)
    return prepareEntry(pins, checked.draft, data, { ...checked.staging, onBytes })
  }
  const write = async (): Promise<IndexRecord | undefined> => {
    const stat = shared.trimmer && (await io.stat(source))
    return shared.whenRoomFor(stat?.isFile() ? stat.size : undefined, options.signal, () =>
      commitPut(shared, checked, prepare),
    )
  }
  const record = await shared.awaited(write())
  return record && keyspace.entryOf(record)
}

/** All items are checked before any is written. Items with the same key are written in order. */
export async function putMany(
  keyspace: Keyspace,
  items: readonly PutItem[],
  options: LongCallOptions = {},
): Promise<(Entry | undefined)[]> {
  keyspace.assertOpen()
  keyspace.shared.assertWritable()
  if (!Array.isArray(items)) throw badOption('items', 'a list', items)
  const entries = new Array<Entry | undefined>(items.length).fill(undefined)
  items.forEach((item: PutItem) => holdErrors(item?.data))
  try {
    const byKey = new Map<string, { index: number; checked: Put; data: Data }[]>()
    items.forEach((item: PutItem, index) => {
      if (typeof item !== 'object' || item === null) throw badOption('An item', 'an object with key and data', item)
      keyspace.options('An item of putMany', item)
      const job = {
        index,
        checked: checkPut(keyspace, item.key, { signal: options.signal, ...item }),
        data: checkData(item.data),
      }
      if (byKey.get(item.key)?.push(job) === undefined) byKey.set(item.key, [job])
    })
    const advance = track(options, 'writing', 'items', items.length)
    await keyspace.shared.awaited(
      forEach([...byKey.values()], FILE_CONCURRENCY, async jobs => {
        for (const { index, checked, data } of jobs) {
          const record = await putData(keyspace.shared, checked, data)
          entries[index] = record && keyspace.entryOf(record)
          advance()
        }
      }),
    )
    return entries
  } finally {
    items.forEach((item: PutItem, index) => entries[index] || abandon(item?.data))
  }
}

/** For each key, whether this removed a value. A key that is named twice is removed the first time. */
export function deleteEach(
  keyspace: Keyspace,
  keys: readonly string[],
  options: LongCallOptions = {},
): Promise<boolean[]> {
  const { shared } = keyspace
  return rejecting(() =>
    shared.queue.run(deleteNow.bind(undefined, shared, fullKeys(keyspace, keys), options), options.signal),
  )
}

async function deleteNow(shared: SharedState, full: string[], options: LongCallOptions): Promise<boolean[]> {
  const distinct = [...new Set(full)]
  const removed = new Set<string>()
  await shared.write(async writer => {
    const found = await findRecords(shared, distinct, options)
    const advance = track(options, 'deleting', 'items', distinct.length)
    await forEach(distinct, FILE_CONCURRENCY, async (key, index) => {
      // A damaged entry goes too, or a later put of its content would bring it back. So does one on an unreachable remote.
      if (found[index] || shared.tiers || (await findRecord(shared.root, key))) {
        const record = await addRecord(writer, await shared.afterNewest(tombstone(key)))
        await (found[index] ? shared.announce(record) : shared.tiers?.uploads.add(record))
      }
      if (found[index]) removed.add(key)
      advance()
    })
  })
  return full.map(key => removed.delete(key))
}
