// Values kept in memory. Each carries a stamp, so the memo never serves what this thread has since replaced.
import { LRUCache } from 'lru-cache'
import { allocate } from '../../base/allocate'
import { type Awaitable, after } from '../../base/awaitable'
import { copyOfJson } from '../../base/json'
import { MINUTE, MiB, SECOND } from '../../base/units'
import { type Digest, formatIntegrity, strongest } from '../../format/digest'
import { markUsed } from '../content/read'
import { toIndexEntry } from '../../format/entry'
import { type IndexRecord, isExpired, parseRecord } from '../../format/record'
import type { CacheFolder } from '../../fs/paths'
import { type Stamp, findStamp, folderOf, stampOf, versionOf } from './stamps'
import type { Stats } from 'node:fs'
import { bucketPath, hashKey } from '../../format/layout'
import { readNewest } from '../entries/bucket-file'
import { hasSettled } from '../../fs/files'
import { io } from '../../fs/io'
import { hashBytes } from '../../format/hash'

const SHARED_BYTES = 50 * MiB
/** Bounds how long another process's write can go unseen. */
const SHARED_LIFE_MS = 3 * MINUTE
/** What an item costs besides its bytes, so that empty values are bounded too. */
export const ITEM_OVERHEAD = 512
/** Hits tell the disk this often that the content is in use, so that eviction spares it. */
export const MARK_USED_EVERY_MS = SECOND

/** Anything with `get` and `set`, such as a Map. */
export interface MemoStore {
  get(key: string): unknown
  set(key: string, value: unknown): unknown
}

/**
 * `true` for the shared memo, or your own store: a Map, or a plain object. `false` bypasses the memo. The shared memo holds 50 MiB, each value for three minutes.
 * `'fresh'` is the shared memo, with a look at the disk on each hit, so that it sees other processes' writes.
 */
export type Memoize = boolean | 'fresh' | MemoStore | object | null

export interface MemoOptions {
  /** Where to keep the value, and to look for it. Default: look in the shared memo, and keep nothing. */
  memoize?: Memoize
  /** False lets the hits of a memo share one Buffer, one metadata object and one frozen result, which saves copying them. Otherwise each hit costs a copy of the whole value. Never change a shared Buffer. Default: true. */
  copy?: boolean
}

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
  /** The record that readers without a copy of their own share. */
  lentRecord: IndexRecord | undefined
  /** What `get` gives those readers. */
  lentResult: object | undefined
  isLent: boolean
  seen: SeenBucket | undefined
}

let shared: LRUCache<Stamp, Memoized> | undefined
/** For the values in callers' stores, which have cacache's names and shapes. */
const itemOfValue = new WeakMap<object, Memoized>()
/** Bytes that a reader was given without a copy, and so may have changed. */
const lent = new WeakSet<Buffer>()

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

function isCurrent(item: Memoized, now: number, life = item.life): boolean {
  return (
    versionOf(item.stamp) === item.version &&
    Math.abs(now - item.keptAt) < life &&
    !(item.record && isExpired(item.record.fields, now))
  )
}

/** Unless `copy` is false, readers get their own copy, so a change to one result cannot reach the next. */
export function dataOf(item: Memoized, copy?: boolean): Buffer {
  const { data } = item
  if (copy === false) {
    item.isLent ||= Boolean(lent.add(data))
    return data
  }
  const own = allocate(data.length)
  own.set(data)
  return own
}

/** For an item that was memoized by key. Unless `copy` is false, the metadata is the reader's own copy. */
export function recordOf(item: Memoized, copy?: boolean): IndexRecord {
  const record = item.record as IndexRecord
  return copy === false ? (item.lentRecord ??= detached(record)) : detached(record)
}

function detached(record: IndexRecord): IndexRecord {
  const { fields, digests, json } = record
  if (typeof fields.metadata !== 'object') return record
  try {
    return { fields: { ...fields, metadata: copyOfJson(fields.metadata) }, digests, json }
  } catch {
    // It is nested deeper than the stack allows, which the parser does not mind.
    return parseRecord(json) as IndexRecord
  }
}

const isUnharmed = ({ data, digests }: Memoized): boolean =>
  !lent.has(data) || digests.some(({ algorithm, hex }) => hashBytes(algorithm, data) === hex)

/** As in cacache, a read looks in the shared memo unless it is told not to. Only `'fresh'` may have to wait. */
export function recall(
  { root, spelling }: CacheFolder,
  subject: string | Digest,
  { memoize, copy }: MemoOptions,
  markUsedEvery = MARK_USED_EVERY_MS,
): Awaitable<Memoized | undefined> {
  const stamp = memoize === false ? undefined : findStamp(root, subject)
  if (!stamp) return undefined
  const store = ownStore(memoize)
  const item = store ? itemOfValue.get(store.get(nameOf(spelling, subject)) as object) : shared?.get(stamp)
  const now = Date.now()
  if (item?.stamp !== stamp || !isCurrent(item, now, memoize === 'fresh' ? Infinity : item.life)) return undefined
  if (copy !== false && !isUnharmed(item)) return undefined
  if (Math.abs(now - item.markedAt) >= markUsedEvery) {
    item.markedAt = now
    void markUsed(root, item.digests)
  }
  return memoize === 'fresh' && item.record ? ifNewest(root, item, item.record) : item
}

function ifNewest(root: string, item: Memoized, record: IndexRecord): Awaitable<Memoized | undefined> {
  item.seen ??= seenBucketOf(root, record.fields.key)
  return after(isNewest(root, record, item.seen), isStill => (isStill ? item : undefined))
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

  /** Adds each chunk on its way to a reader. */
  async *passing(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      this.add(chunk)
      yield chunk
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
    const item = {
      spelling,
      data,
      record,
      digests,
      stamp,
      version: versionOf(stamp),
      keptAt: now,
      life,
      markedAt: now,
      lentRecord: undefined,
      lentResult: undefined,
      isLent: false,
      seen: undefined,
    }
    if (!this.#store) return void sharedMemo().set(stamp, item)
    const value = valueOf(item)
    itemOfValue.set(value, item)
    this.#store.set(nameOf(spelling, subjectOf(item)), value)
  }
}

/** Drops one cache folder's values from the shared memo. */
export function forgetMemoized(root: string): void {
  if (!shared?.size) return
  const { keys, blobs } = folderOf(root)
  for (const held of [...keys.values(), ...blobs.values()]) {
    const stamp = held.deref()
    if (stamp) shared.delete(stamp)
  }
}

/** Empties the shared memo, and returns what it held. */
export function clearMemoized(): Record<string, unknown> {
  const now = Date.now()
  const items = [...(shared?.values() ?? [])].filter(item => isCurrent(item, now))
  shared?.clear()
  return Object.fromEntries(items.map(item => [nameOf(item.spelling, subjectOf(item)), valueOf(item)]))
}

/** A bucket as it was when its newest record was last seen. */
export interface SeenBucket {
  path: string
  stat?: Stats
}

const isSame = (a: Stats, b: Stats): boolean =>
  a.ctimeMs === b.ctimeMs && a.mtimeMs === b.mtimeMs && a.size === b.size && a.ino === b.ino

export const seenBucketOf = (root: string, key: string): SeenBucket => ({ path: bucketPath(root, hashKey(key)) })

/**
 * Whether this is still the key's newest record. A bucket that is rewritten can get its old inode and size back, and
 * within one tick its old times too. So a `stat` is believed only if the bucket was read after that tick had ended.
 */
export function isNewest(root: string, record: IndexRecord, seen: SeenBucket): Awaitable<boolean> {
  return after(io.stat(seen.path), stat => {
    if (!stat || (seen.stat && isSame(stat, seen.stat))) return stat !== undefined
    const isSettled = hasSettled(stat, Date.now())
    return after(readNewest(root, record.fields.key), newest => {
      if (newest?.json !== record.json) return false
      if (isSettled) seen.stat = stat
      return true
    })
  })
}
