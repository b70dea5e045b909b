// Values kept in memory. Each carries a stamp, so the memo never serves what this thread has since replaced.
import { LRUCache } from 'lru-cache'
import { allocate } from '../base/allocate'
import { MINUTE, MiB, SECOND } from '../base/units'
import { type Digest, formatIntegrity, strongest } from '../content/digest'
import { markUsed } from '../content/read'
import { toIndexEntry } from '../entries/entry'
import { type IndexRecord, isExpired, parseRecord } from '../entries/record'
import type { CacheFolder } from '../files/paths'
import { type Stamp, findStamp, stampOf, versionOf } from './stamps'

const SHARED_BYTES = 50 * MiB
/** Bounds how long another process's write can go unseen. */
const SHARED_LIFE_MS = 3 * MINUTE
/** What an item costs besides its bytes, so that empty values are bounded too. */
const ITEM_OVERHEAD = 512
/** Hits tell the disk this often that the content is in use, so that eviction spares it. */
const MARK_USED_EVERY_MS = SECOND

/** Anything with `get` and `set`, such as a Map. */
export interface MemoStore {
  get(key: string): unknown
  set(key: string, value: unknown): unknown
}

/** `true` for the shared memo, or your own store: a Map, or a plain object. `false` bypasses the memo. */
export type Memoize = boolean | MemoStore | object

export interface Memoized {
  readonly spelling: string
  readonly data: Buffer
  /** Absent for content that was memoized by digest. */
  readonly record: IndexRecord | undefined
  readonly digests: readonly Digest[]
  readonly stamp: Stamp
  readonly version: number
  readonly keptAt: number
  readonly life: number
  markedAt: number
}

let shared: LRUCache<Stamp, Memoized> | undefined
/** For the values in callers' stores, which have cacache's names and shapes. */
const itemOfValue = new WeakMap<object, Memoized>()

function sharedMemo(): LRUCache<Stamp, Memoized> {
  return (shared ??= new LRUCache({
    maxSize: SHARED_BYTES,
    sizeCalculation: ({ data, record }) => data.length + 2 * (record?.json.length ?? 0) + ITEM_OVERHEAD,
  }))
}

function ownStore(memoize: Memoize | undefined): MemoStore | undefined {
  if (typeof memoize !== 'object' || memoize === null) return undefined
  const store = memoize as MemoStore & Record<string, unknown>
  if (typeof store.get === 'function' && typeof store.set === 'function') return store
  return { get: name => store[name], set: (name, value) => (store[name] = value) }
}

function nameOf(spelling: string, subject: string | Digest): string {
  return typeof subject === 'string' ? `key:${spelling}:${subject}` : `digest:${spelling}:${formatIntegrity([subject])}`
}

const subjectOf = ({ record, digests }: Memoized): string | Digest => record?.fields.key ?? digests[0]

function valueOf(item: Memoized): object {
  const data = item.record ? item.data : item.data.subarray()
  return item.record ? { entry: toIndexEntry(item.spelling, recordOf(item)), data } : data
}

function isCurrent(item: Memoized, now: number): boolean {
  return (
    versionOf(item.stamp) === item.version &&
    Math.abs(now - item.keptAt) < item.life &&
    !(item.record && isExpired(item.record.fields, now))
  )
}

/** Readers get their own copy, so a change to one result cannot reach the next. */
export function dataOf({ data }: Memoized): Buffer {
  const copy = allocate(data.length)
  copy.set(data)
  return copy
}

/** For an item that was memoized by key. The metadata is the reader's own copy. */
export function recordOf(item: Memoized): IndexRecord {
  return detached(item.record as IndexRecord)
}

function detached(record: IndexRecord): IndexRecord {
  return typeof record.fields.metadata === 'object' ? (parseRecord(record.json) as IndexRecord) : record
}

/** As in cacache, a read looks in the shared memo unless it is told not to. */
export function recall(
  { root, spelling }: CacheFolder,
  subject: string | Digest,
  memoize: Memoize | undefined,
  markUsedEvery = MARK_USED_EVERY_MS,
): Memoized | undefined {
  const stamp = memoize === false ? undefined : findStamp(root, subject)
  if (!stamp) return undefined
  const store = ownStore(memoize)
  const item = store ? itemOfValue.get(store.get(nameOf(spelling, subject)) as object) : shared?.get(stamp)
  const now = Date.now()
  if (item?.stamp !== stamp || !isCurrent(item, now)) return undefined
  if (Math.abs(now - item.markedAt) >= markUsedEvery) {
    item.markedAt = now
    void markUsed(root, item.digests)
  }
  return item
}

/** Gathers one value on its way to or from the disk. Make it before the first file call. */
export class Memoizer {
  readonly #stamp: Stamp
  readonly #version: number
  readonly #store: MemoStore | undefined
  #chunks: Buffer[] | undefined = []
  #size = 0

  /** A write passes `writes: 1`, for the change that it is about to make itself. */
  constructor(
    private readonly folder: CacheFolder,
    subject: string | Digest,
    memoize: Memoize,
    writes = 0,
  ) {
    this.#stamp = stampOf(folder.root, subject)
    this.#version = versionOf(this.#stamp) + writes
    this.#store = ownStore(memoize)
  }

  /** Returns the memo's copy. A write must store that, since the caller may change its own before it is hashed. */
  add(chunk: Buffer): Buffer {
    this.#size += chunk.length
    if (!this.#store && this.#size > SHARED_BYTES) this.#chunks = undefined
    if (!this.#chunks) return chunk
    // Not from a pool, where a small value would keep a whole slab alive.
    const copy = Buffer.allocUnsafeSlow(chunk.length)
    copy.set(chunk)
    this.#chunks.push(copy)
    return copy
  }

  async *passing(chunks: AsyncIterable<Buffer>, direction: 'in' | 'out'): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      const copy = this.add(chunk)
      yield direction === 'in' ? copy : chunk
    }
  }

  /** Keeps what was added, unless another change has overtaken it. */
  keep(digests: readonly Digest[], record?: IndexRecord): void {
    if (!this.#chunks || versionOf(this.#stamp) !== this.#version) return
    const data = this.#chunks.length === 1 ? this.#chunks[0] : Buffer.concat(this.#chunks)
    const choices = strongest(digests)
    this.#remember(this.#stamp, data, choices, record && detached(record))
    // Of several digests, we do not know which one the content has.
    if (record && choices.length === 1) this.#remember(stampOf(this.folder.root, choices[0]), data, choices, undefined)
  }

  #remember(stamp: Stamp, data: Buffer, digests: readonly Digest[], record: IndexRecord | undefined): void {
    const now = Date.now()
    const life = this.#store ? Infinity : SHARED_LIFE_MS
    const { spelling } = this.folder
    const item = { spelling, data, record, digests, stamp, version: versionOf(stamp), keptAt: now, life, markedAt: now }
    if (!this.#store) return void sharedMemo().set(stamp, item)
    const value = valueOf(item)
    itemOfValue.set(value, item)
    this.#store.set(nameOf(spelling, subjectOf(item)), value)
  }
}

/** Empties the shared memo, and returns what it held. */
export function clearMemoized(): Record<string, unknown> {
  const now = Date.now()
  const items = [...(shared?.values() ?? [])].filter(item => isCurrent(item, now))
  shared?.clear()
  return Object.fromEntries(items.map(item => [nameOf(item.spelling, subjectOf(item)), valueOf(item)]))
}
