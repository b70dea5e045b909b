// How every read of a Cache finds its value: locally, then through the remotes, with damage counted as a miss.
import type { Awaitable } from '../../base/awaitable'
import { badOption } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import { FILE_CONCURRENCY, inBatches, mapAll } from '../../base/wait'
import { findBlob, isDamageIn } from '../../content/read'
import { findRecord, withRecord } from '../../entries/read'
import type { IndexRecord } from '../../entries/record'
import type { Core, View } from '../keyspace'

/** Keys that go to the remotes together. */
const BATCH = 256

/** Reads one key from the local cache; `undefined` is a miss. */
export type LocalRead<T> = (fullKey: string) => Promise<T | undefined>

export function fullKeys(view: View, keys: readonly string[]): string[] {
  view.assertOpen()
  if (!Array.isArray(keys)) throw badOption('keys', 'a list', keys)
  return Array.from(keys, (key: string) => view.fullKey(key))
}

export async function readLocal<T>(
  core: Core,
  key: string,
  read: (record: IndexRecord) => Awaitable<T | undefined>,
): Promise<T | undefined> {
  try {
    return await withRecord(core.root, key, core.access, read)
  } catch (error) {
    if (!isDamageIn(core.root, error)) throw error
    core.events.emit('corrupt', { key, error: error as Error })
    return undefined
  }
}

async function throughRemotes<T>(
  core: Core,
  keys: string[],
  read: LocalRead<T>,
  signal?: AbortSignal,
): Promise<(T | undefined)[]> {
  const { tiers, settings } = core
  if (tiers && settings.refresh) await tiers.pull(keys, 'refresh', signal)
  const results = await mapAll(keys, FILE_CONCURRENCY, read)
  let missed = [...results.keys()].filter(index => results[index] === undefined)
  if (tiers && settings.refresh) {
    // The remotes have just been asked. Only a damaged entry is worth asking about again.
    const records = await mapAll(missed, FILE_CONCURRENCY, index => findRecord(core.root, keys[index]))
    missed = missed.filter((_index, position) => records[position])
  }
  if (!tiers || missed.length === 0) return results
  const brought = await tiers.pull(
    missed.map(index => keys[index]),
    'miss',
    signal,
  )
  await mapAll(
    missed.filter(index => brought.has(keys[index])),
    FILE_CONCURRENCY,
    async index => (results[index] = await read(keys[index])),
  )
  return results
}

export function lookUp<T>(core: Core, key: string, read: LocalRead<T>, signal?: AbortSignal): Promise<T | undefined> {
  signal?.throwIfAborted()
  return core.tiers ? throughRemotes(core, [key], read, signal).then(([result]) => result) : read(key)
}

/** In the order of the keys. */
export async function lookUpMany<T>(
  core: Core,
  keys: string[],
  read: LocalRead<T>,
  options: LongCallOptions,
): Promise<(T | undefined)[]> {
  const advance = track(options, 'reading', 'items', keys.length)
  const results = []
  for (const batch of inBatches(keys, BATCH)) {
    results.push(...(await throughRemotes(core, batch, read, options.signal)))
    advance(batch.length)
  }
  return results
}

/** Emits the hit or the miss. */
export function count(core: Core, key: string, size: number | undefined): void {
  if (size === undefined) core.events.emit('miss', { key })
  else core.events.emit('hit', { key, size })
}

async function localRecord({ root, access }: Core, key: string): Promise<IndexRecord | undefined> {
  let record = await findRecord(root, key, access)
  while (record && !(await findBlob(root, record.digests))) {
    // It may have been overwritten, and its old content collected, in between.
    const newest: IndexRecord | undefined = await findRecord(root, key, access)
    record = newest?.json === record.json ? undefined : newest
  }
  return record
}

/** The keys' records, without reading or downloading content. */
export async function findRecords(
  core: Core,
  keys: string[],
  options: LongCallOptions,
): Promise<(IndexRecord | undefined)[]> {
  const advance = track(options, 'reading', 'items', keys.length)
  const records = []
  for (const batch of inBatches(keys, BATCH)) {
    const local = await mapAll(batch, FILE_CONCURRENCY, key => localRecord(core, key))
    const remote = await core.tiers?.peek(
      batch.filter((_key, index) => core.settings.refresh || !local[index]),
      options.signal,
    )
    records.push(...batch.map((key, index) => remote?.get(key) ?? local[index]))
    advance(batch.length)
  }
  return records
}
