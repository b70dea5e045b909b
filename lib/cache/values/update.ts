// Atomic changes to an entry: to its value, or to its record alone.
// Updates of a value take turns under a lock; any other write makes one start again.
import { type Awaitable, isPromise } from '../../base/awaitable'
import { FILE_CONCURRENCY, mapAll } from '../../base/concurrency'
import { badOption, codedError, describe } from '../../base/errors'
import { toJson } from '../../base/json'
import { type LongCallOptions, track } from '../../base/progress'
import { poll } from '../../base/retry'
import { checkData, type Data } from '../../base/streams/source'
import type { Duration } from '../../base/units'
import { abortable } from '../../base/wait'
import { runCallback } from '../../core/locks/callbacks'
import type { Amendment } from '../../disk/commit'
import { withKeyLock } from '../../disk/key-locks'
import { syncContent } from '../../folders/trees/hold'
import { isPresent } from '../../folders/trees/presence'
import { readValue } from '../../folders/trees/value'
import {
  amend,
  draftOf,
  expiryAfter,
  type IndexRecord,
  isLive,
  type RecordFields,
  storedAtOf,
  storedTtl,
} from '../../format/record'
import { type Call, runCall } from '../calls/call'
import { snapshotFields, snapshotJson } from '../calls/options'
import type { Keyspace } from '../keyspace'
import { ttlFor } from '../settings'
import type { Entry, WriteOptions } from '../types'
import { lookUp, lookUpMany, readLocal } from './lookup'
import { type Decode, isValueFor, withData } from './read'
import { draftFor, putOf, writeEntry } from './write'

/**
 * `change` gives the new value, or `undefined` to leave the key as it is, and `encode` makes data of that value.
 * The result is the key's value afterwards.
 */
export function update<T, Input>(
  keyspace: Keyspace,
  key: string,
  change: (current: T | undefined) => Awaitable<Input | undefined>,
  decode: Decode<T>,
  given?: WriteOptions,
  encode: (value: Input) => Awaitable<Data> = checkData,
): Promise<T | undefined> {
  const changeData = async (current: T | undefined): Promise<Data | undefined> => {
    const value = await change(current)
    return value === undefined ? undefined : encode(value)
  }
  const check = (call: Call<WriteOptions>): void => {
    if (typeof change !== 'function') throw badOption('change', 'a function', change)
    // Refuses a bad option before `change` runs.
    putOf(call.shared, draftFor(call.shared, call.key, call.options), call.options)
    call.takesUrl = entry => isValueFor(call, decode, entry)
  }
  return runCall(keyspace, 'update', key, given, call => updateInTurn(call, changeData, decode), check)
}

function updateInTurn<T>(
  call: Call<WriteOptions>,
  change: (current: T | undefined) => Promise<Data | undefined>,
  decode: Decode<T>,
): Promise<T | undefined> {
  const { keyspace, shared, key: fullKey, options } = call
  const { signal } = options
  const read = async (record: IndexRecord): Promise<T | undefined> => {
    const data = await readValue(shared.root, record, 'use', signal)
    return data && decode(withData(keyspace, record, data))
  }

  const attempt = async (): Promise<{ value: T | undefined } | undefined> => {
    // Not from the memo, which may be behind other processes.
    let seen: IndexRecord | undefined
    const readCurrent = async (): Promise<T | undefined> => {
      seen = await shared.newest(fullKey)
      return readLocal(shared, fullKey, record => read((seen = record)))
    }
    const current = await lookUp(shared, fullKey, readCurrent, signal)
    const data = await abortable(signal, () => change(current))
    if (data === undefined) return { value: current }
    const old = current === undefined ? undefined : seen?.fields
    const metadata = options.metadata === undefined ? old?.metadata : options.metadata
    const put = putOf(shared, draftFor(shared, fullKey, { ttl: options.ttl, metadata }), options)
    const draft =
      old && options.ttl === undefined
        ? { ...put.draft, ttl: undefined, more: { expires: old.expires, ttl: storedTtl(old) } }
        : put.draft
    const isUnchanged = (newest: IndexRecord | undefined): boolean => newest?.json === seen?.json
    let value: T | undefined
    const guarded = { ...put, draft, turn: call.turns[0], isUnchanged }
    const record = await writeEntry(shared, guarded, data, async each => (value = await read(each)))
    return record && { value }
  }

  // Retry for as long as other writes come between the read and the write.
  const untilDone = async (): Promise<T | undefined> => (await poll(attempt)).value
  return withKeyLock(shared, 'update', fullKey, () => runCallback({ lockId: call.ownLockId }, untilDone), signal)
}

// Changing an entry's record and keeping its content. Atomic, so that it can never undo another process's put.

export interface TouchOptions extends LongCallOptions {
  /** The new life, from now. Default: the cache's `ttl`, or without one the life that the entry was stored with. */
  ttl?: Duration
}

/** Fields to set; `undefined` removes one. A function makes them from the current metadata, at once, and may be called again. */
export type MetadataPatch<Fields extends object = Record<string, unknown>> =
  Partial<Fields> | ((metadata: Partial<Fields>) => Partial<Fields>)

type FieldChange = (fields: RecordFields, now: number) => Partial<RecordFields>

function amended(record: IndexRecord, change: FieldChange, now = Date.now()): IndexRecord {
  const { fields, seenOn } = record
  // Always later than the record that it replaces, because machines choose between records by time.
  const times = { time: Math.max(now, fields.time + 1 || 0), storedAt: storedAtOf(fields) }
  return { ...amend(record, { ...change(fields, now), ...times }), seenOn }
}

function amendAll(
  { shared, keys, options, turns }: Call<LongCallOptions>,
  change: FieldChange,
): Promise<(IndexRecord | undefined)[]> {
  const distinct = [...new Set(keys)]
  const withContent = (record: IndexRecord): Promise<IndexRecord | undefined> =>
    shared.confirm(record, each => each.fields.tree || isPresent(shared.root, each, 'inspect'))
  return shared.write(async write => {
    const found = await lookUpMany(shared, distinct, key => readLocal(shared, key, withContent), options)
    const advance = track(options, 'updating', 'items', distinct.length)
    return mapAll([...found.entries()], FILE_CONCURRENCY, async ([index, present]) => {
      if (!present) return undefined
      if (write.writer.durable) await syncContent(write.writer, present)
      const turn = turns[index]
      const amendment: Amendment = {
        key: distinct[index],
        amend: newest => (isLive(newest) ? amended(newest, change) : undefined),
        redo: (theirs, ours) => amended(theirs, change, ours.fields.time),
        load: turn.load,
      }
      const record = await turn.commit(() => write.commit(amendment), undefined)
      advance()
      return turn.isSuperseded ? amended(present, change) : record
    })
  })
}

function renewal({ shared: { settings }, options: { ttl } }: Call<TouchOptions>): FieldChange {
  // Refuses a bad `ttl` even if no key has a value.
  ttlFor(settings, ttl, 0)
  return (fields, now) => {
    const life = ttlFor(settings, ttl, settings.ttl === Infinity ? (storedTtl(fields) ?? Infinity) : settings.ttl)
    const expires = expiryAfter(life, now)
    return { expires, ttl: expires === undefined ? undefined : life }
  }
}

export async function touch(
  keyspace: Keyspace,
  keys: string | readonly string[],
  options?: TouchOptions,
): Promise<number> {
  const records = await runCall(keyspace, 'touch', typeof keys === 'string' ? [keys] : keys, options, amendAll, renewal)
  return records.filter(Boolean).length
}

export async function setMetadata(keyspace: Keyspace, key: string, metadata: unknown): Promise<Entry | undefined> {
  const [record] = await runCall(keyspace, 'setMetadata', [key], undefined, amendAll, (): FieldChange => {
    // Refuses what JSON cannot hold even if the key has no value.
    draftOf(key, { metadata })
    const fields = { metadata: snapshotJson(metadata) }
    return () => fields
  })
  return record && keyspace.entryOf(record)
}

function checkFields(value: unknown, what: string): Record<string, unknown> {
  if (typeof value === 'object' && value !== null && !Array.isArray(value) && !isPromise(value))
    return value as Record<string, unknown>
  throw codedError('EBADMETADATA', `${what} must be an object to be merged, not ${describe(value)}`)
}

export async function updateMetadata(
  keyspace: Keyspace,
  key: string,
  given: MetadataPatch,
): Promise<Entry | undefined> {
  const patch = snapshotFields(given)
  const merge: FieldChange = ({ metadata }) => {
    const current = checkFields(metadata ?? {}, "The entry's metadata")
    const fields = checkFields(typeof patch === 'function' ? patch(current) : patch, 'The patch')
    toJson(fields, 'EBADMETADATA', 'The patch')
    return { metadata: { ...current, ...fields } }
  }
  const [record] = await runCall(keyspace, 'updateMetadata', [key], undefined, amendAll, () => {
    if (typeof patch !== 'function') checkFields(patch, 'The patch')
    return merge
  })
  return record && keyspace.entryOf(record)
}
