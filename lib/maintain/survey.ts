// The mark phase: one pass over content and index that finds what refers to what. It changes nothing.
import { hash } from 'node:crypto'
import type { Stats } from 'node:fs'
import { type Digest, isAlgorithm, strongest } from '../content/digest'
import { contentFolder } from '../content/path'
import { findBlob } from '../content/read'
import { type KeyHash, indexFolder, isBucketFileName, withBucketBytes } from '../entries/bucket'
import { currentRecords } from '../entries/current'
import { treeFilesOf } from '../entries/manifest'
import { type IndexRecord, decodeRecords, encodeRecords, isExpired } from '../entries/record'
import { unless } from '../errors'
import { diskSizeOf, inWholeBlocks } from '../io/files'
import { type LongCallOptions, track } from '../io/progress'
import { type Blob, BlobTable } from './blob-table'
import { countCheckouts } from './checkouts'
import { type Item, Ledger } from './ledger'
import { SHARD_LEVELS, walkTree } from './walk'

export type Reason = 'expired' | 'filtered' | 'damaged' | 'maxAge' | 'maxSize'

export interface Bucket extends Item {
  readonly parent: Item
  /** Of its bytes when surveyed. A bucket that has changed since is left alone. */
  readonly checksum: string
  entries: Entry[]
  /** 'untidy': it has records or bytes that no longer matter. 'stale': some of those name content that may go. */
  state: 'tidy' | 'untidy' | 'stale'
}

/** One key. The key itself is not kept: it may be 64 KiB long, and there may be millions. */
export interface Entry {
  readonly bucket: Bucket
  /** The first `needed` make its value: its content, then a tree's files. The others it only keeps alive. */
  readonly blobs: readonly Blob[]
  readonly needed: number
  readonly lastUse: number
  /** False for a record without content, which `ls` does not show. */
  readonly listed: boolean
  /** Why it is to go. Only entries without a reason hold anything. */
  reason: Reason | undefined
}

export interface SurveyOptions extends LongCallOptions {
  /** Entries for which it is false are marked 'filtered'. */
  filter?: (record: IndexRecord) => unknown
  /** Sees each entry that has a value and passed the filter. */
  onEntry?: (entry: Entry, record: IndexRecord) => void
}

export const checksumOf = (bytes: Buffer): string => hash('sha1', bytes, 'binary')

export function keyHashOf({ name, parent }: Bucket): KeyHash {
  return ((parent.parent as Item).name + parent.name + name) as KeyHash
}

const isBlobFileName = (name: string): boolean => /^(?:[0-9a-f]{2})+$/.test(name)

export class Survey {
  readonly ledger = new Ledger()
  readonly blobs = new BlobTable()
  readonly buckets: Bucket[] = []
  /** Children before their parent. */
  readonly folders: Item[] = []

  constructor(
    readonly root: string,
    private readonly options: SurveyOptions,
  ) {}

  /** Content comes first, so that a blob published during the survey is unknown to it, and cannot be taken for garbage. */
  async run(): Promise<this> {
    const { ledger, folders, root } = this
    await walkTree(contentFolder(root), {
      ledger,
      folders,
      levels: [isAlgorithm, ...SHARD_LEVELS, isBlobFileName],
      onFile: (leaf, name, stat) => this.blobs.add(leaf, name, stat),
      onShard: track(this.options, 'listing content', 'items'),
    })
    await countCheckouts(root, this.blobs, ledger)
    await walkTree(indexFolder(root), {
      ledger,
      folders,
      levels: [...SHARD_LEVELS, isBucketFileName],
      onFile: (leaf, name, stat, path) => this.#addBucket(leaf, name, stat, path),
      onShard: track(this.options, 'reading index', 'items', 256),
    })
    return this
  }

  *entries(): Generator<Entry> {
    for (const bucket of this.buckets) yield* bucket.entries
  }

  drop(entry: Entry, reason: Reason): void {
    entry.reason = reason
    this.ledger.release(entry.bucket)
    for (const blob of entry.blobs) this.ledger.release(blob)
  }

  keep(entry: Entry): void {
    entry.reason = undefined
    this.ledger.hold(entry.bucket)
    for (const blob of entry.blobs) this.ledger.hold(blob)
  }

  /** Keeps content that a writer is using. */
  claim(digests: readonly Digest[]): void {
    for (const blob of this.#known(digests)) {
      blob.claimed = true
      this.ledger.hold(blob)
    }
  }

  /** A key's newest record, and those of its older variants that still have their content. */
  usable([newest, ...variants]: IndexRecord[]): IndexRecord[] {
    const hasContent = ({ digests }: IndexRecord): boolean =>
      digests.length === 0 || this.#known(strongest(digests)).some(blob => blob.state !== 'corrupt')
    return [newest, ...variants.filter(hasContent)]
  }

  #known(digests: readonly Digest[]): Blob[] {
    return digests.map(digest => this.blobs.find(digest)).filter(blob => blob !== undefined)
  }

  async #addBucket(leaf: Item, name: string, stat: Stats, path: string): Promise<void> {
    const read = await unless(['ENOENT'], () =>
      withBucketBytes(path, bytes => ({ checksum: checksumOf(bytes), ...decodeRecords(bytes) })),
    )
    if (!read) return
    const { checksum, records, damaged } = read
    const keys = currentRecords(records).map(current => this.usable(current))
    const kept = keys.flat()
    const bucket: Bucket = {
      name,
      parent: leaf,
      diskSize: diskSizeOf(stat),
      holds: 0,
      checksum,
      entries: [],
      state: 'tidy',
    }
    if (damaged || kept.length < records.length) bucket.state = 'untidy'
    if (
      kept.length === 0 ||
      records.some(({ fields }) => fields.integrity && !kept.some(other => other.fields.integrity === fields.integrity))
    ) {
      bucket.state = 'stale'
      bucket.diskSize = Math.min(bucket.diskSize, inWholeBlocks(encodeRecords(kept).length))
    }
    for (const current of keys) bucket.entries = bucket.entries.concat(await this.#entryOf(bucket, current))
    this.buckets.push(bucket)
  }

  /** The blobs that make the record's value; `undefined` if any is missing. */
  async #neededBy(record: IndexRecord): Promise<Blob[] | undefined> {
    if (record.digests.length === 0) return []
    const files = record.fields.tree ? await treeFilesOf(this.root, record) : []
    if (!files) return undefined
    const needed = []
    for (const choices of [strongest(record.digests), ...files.map(file => [file])]) {
      const [blob] = this.#known(choices)
      if (blob) needed.push(blob)
      // It may have been published since the content was listed.
      else if (!(await findBlob(this.root, choices))) return undefined
    }
    return needed
  }

  async #entryOf(bucket: Bucket, current: IndexRecord[]): Promise<Entry> {
    const [record] = current
    const listed = record.digests.length > 0
    const { filter, onEntry } = this.options
    let reason: Reason | undefined
    if (isExpired(record.fields)) reason = 'expired'
    else if (listed && filter && !filter(record)) reason = 'filtered'
    // Even for an entry that is to go: it may yet be spared, and must then keep all its files.
    const needed = await this.#neededBy(record)
    if (!needed) reason ??= 'damaged'
    const own = this.#known(current.flatMap(({ digests }) => digests))
    const blobs = (needed ?? []).concat(own.filter(blob => blob !== needed?.[0]))
    const lastUse = Math.max(Number(record.fields.time) || 0, ...own.map(blob => blob.lastUse))
    const entry: Entry = { bucket, blobs, needed: needed?.length ?? 0, lastUse, listed, reason }
    if (!reason) this.keep(entry)
    if (!reason && listed) onEntry?.(entry, record)
    return entry
  }
}
