// How every read of a Cache finds its value: locally, then through the remotes, with damage counted as a miss.
import type { Awaitable } from '../../base/awaitable'
import { FILE_CONCURRENCY, inBatches, mapAll } from '../../base/concurrency'
import { hasCode } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import { isDamageIn } from '../../core/content/read'
import { packsFolder } from '../../folders/packs/names'
import { urlKeyOf } from '../../folders/trees/hash-url'
import { presentContent } from '../../folders/trees/hold'
import { isWritable } from '../../folders/trees/packed-files'
import { checkTree, isPresent } from '../../folders/trees/presence'
import { forgetSeenFiles } from '../../folders/trees/seen-files'
import { type IndexRecord, isKept } from '../../format/record'
import { io } from '../../fs/io'
import type { SharedState } from '../shared-state'

/** Keys that go to the remotes together. */
const BATCH = 256

/** Reads one key from the local cache; `undefined` is a miss. */
export type LocalRead<T> = (fullKey: string) => Promise<T | undefined>

/** The folder may also be somebody's `file:` remote, and have a tree only in packs. */
async function orFromPacks<T>(
  shared: SharedState,
  record: IndexRecord,
  read: (record: IndexRecord) => Awaitable<T>,
): Promise<T> {
  try {
    return await read(record)
  } catch (error) {
    const isMissing = hasCode(error, 'ENOENT') && isDamageIn(shared.root, error)
    if (!isMissing || shared.settings.readOnly || !(await io.stat(packsFolder(shared.root)))) throw error
    if (!(await isWritable(shared.root))) throw error
    if (!(await shared.write(pins => presentContent(shared.root, record, pins)))) throw error
    return read(record)
  }
}

/**
 * Runs `read` on the key's record. Damage is a miss, and so is a tree that has lost a file, whatever `read` needs of it.
 * A tree's files are looked for first, unless `read` reads them all.
 */
export async function readLocal<T>(
  shared: SharedState,
  key: string,
  read: (record: IndexRecord) => Awaitable<T | undefined>,
  readsAll = false,
): Promise<T | undefined> {
  const readTree = async (record: IndexRecord): Promise<T | undefined> => {
    if (!readsAll) await checkTree(shared.root, record, shared.access)
    return orFromPacks(shared, record, read)
  }
  try {
    return await shared.read(key, record => (record.fields.tree ? readTree(record) : read(record)))
  } catch (error) {
    if (!isDamageIn(shared.root, error)) throw error
    if (hasCode(error, 'EINTEGRITY') && !shared.settings.readOnly) await forgetSeenFiles(shared.root)
    shared.events.emit('corrupt', { key, error: error as Error })
    return undefined
  }
}

async function throughRemotes<T>(
  shared: SharedState,
  keys: string[],
  read: LocalRead<T>,
  signal?: AbortSignal,
): Promise<(T | undefined)[]> {
  const { tiers, settings } = shared
  if (tiers && settings.refresh) await shared.askRemotes(() => tiers.pull(keys, 'refresh', signal))
  const results = await mapAll(keys, FILE_CONCURRENCY, read)
  let missed = [...results.keys()].filter(index => results[index] === undefined)
  if (tiers && settings.refresh) {
    // The remotes have just been asked. Only a damaged entry is worth asking about again.
    const records = await mapAll(missed, FILE_CONCURRENCY, index => shared.find(keys[index]))
    missed = missed.filter((_index, position) => records[position])
  }
  if (!tiers || missed.length === 0) return results
  const wanted = missed.map(index => keys[index])
  const brought = await shared.askRemotes(() => tiers.pull(wanted, 'miss', signal))
  await mapAll(
    missed.filter(index => brought.has(keys[index])),
    FILE_CONCURRENCY,
    async index => (results[index] = await read(keys[index])),
  )
  return results
}

export function lookUp<T>(
  shared: SharedState,
  key: string,
  read: LocalRead<T>,
  signal?: AbortSignal,
): Promise<T | undefined> {
  signal?.throwIfAborted()
  return shared.tiers ? throughRemotes(shared, [key], read, signal).then(([result]) => result) : read(key)
}

/** In the order of the keys. */
export async function lookUpMany<T>(
  shared: SharedState,
  keys: string[],
  read: LocalRead<T>,
  options: LongCallOptions,
): Promise<(T | undefined)[]> {
  const advance = track(options, 'reading', 'items', keys.length)
  const results = []
  for (const batch of inBatches(keys, BATCH)) {
    results.push(...(await throughRemotes(shared, batch, read, options.signal)))
    advance(batch.length)
  }
  return results
}

/** Counts a hit of `size` bytes, or without a size a miss, and tells the listeners. */
export function count(shared: SharedState, key: string, size: number | undefined): void {
  if (size === undefined) shared.events.emit('miss', { key })
  else shared.events.emit('hit', { key, size })
}

async function localRecord(shared: SharedState, key: string): Promise<IndexRecord | undefined> {
  return shared.confirm(await shared.find(key), record => isPresent(shared.root, record, shared.access))
}

/** The keys' records, without checking or downloading content. */
export async function findRecords(
  shared: SharedState,
  keys: string[],
  options: LongCallOptions,
): Promise<(IndexRecord | undefined)[]> {
  const advance = track(options, 'reading', 'items', keys.length)
  const records = []
  for (const batch of inBatches(keys, BATCH)) {
    const local = await mapAll(batch, FILE_CONCURRENCY, key => localRecord(shared, key))
    const { tiers } = shared
    const asked = tiers ? batch.filter((_key, index) => shared.settings.refresh || !local[index]) : []
    const remote =
      tiers && asked.length > 0 ? await shared.askRemotes(() => tiers.peek(asked, options.signal)) : undefined
    // A strict refresh may have removed a key that was deleted elsewhere.
    const kept =
      shared.settings.refresh === 'strict'
        ? await mapAll(batch, FILE_CONCURRENCY, key => localRecord(shared, key))
        : local
    records.push(...batch.map((key, index) => remote?.get(key) ?? kept[index]))
    advance(batch.length)
  }
  return records
}

/** What is there for a key that is a hash URL: a program's own value under it, or else what is under it without its label. */
export async function findForUrl(
  shared: SharedState,
  key: string,
  signal?: AbortSignal,
): Promise<IndexRecord | undefined> {
  const urlKey = urlKeyOf(key)
  if (!urlKey) return undefined
  const own = await shared.newest(key)
  const local = isKept(own) ? own : await shared.find(urlKey)
  const remote = local ? undefined : await shared.askRemotes(async () => shared.tiers?.peek([key, urlKey], signal))
  return local ?? remote?.get(key) ?? remote?.get(urlKey)
}
