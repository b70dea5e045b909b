// The mark phase: one pass over content and index that finds what refers to what. It changes nothing.
import { hash } from 'node:crypto'
import type { Stats } from 'node:fs'
import { type Awaitable, after, gather, unless } from '../../base/awaitable'
import { type LongCallOptions, track } from '../../base/progress'
import { type Digest, isAlgorithm, strongest } from '../../content/digest'
import { contentFolder } from '../../content/path'
import { findBlob } from '../../content/read'
import { type KeyHash, indexFolder, isBucketFileName } from '../../entries/bucket'
import { type BucketContent, RECORDS_KEPT, readBucket } from '../../entries/bucket-file'
import { currentRecords } from '../../entries/current'
import { treeFilesOf } from '../../entries/manifest'
import { type IndexRecord, encodeRecords, isExpired } from '../../entries/record'
import { NO_FILE, inWholeBlocks } from '../../files/files'
import { io } from '../../files/io'
import { type Blob, BlobTable } from './tables'
import { countCheckouts } from '../checkouts'
import { type Item, Ledger } from './ledger'
import { SHARD_LEVELS, walkTree } from './scan'

export type Reason = 'expired' | 'filtered' | 'damaged' | 'maxAge' | 'maxSize'

export interface Bucket extends Item {
  readonly parent: Item
  /** Of its bytes when surveyed. A bucket that has changed since is left alone. */
  readonly checksum: string
  entries: Entry[]
  /** 'untidy': it has records or bytes that no longer matter. 'stale': they are many, or name content that may go. */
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

/** Buckets of as many sectors take as much space. */
const SECTOR_BYTES = 512

export function checksumOf({ bytes, records, size }: BucketContent): string {
  return hash('sha1', bytes ?? `${size}${encodeRecords(records).toString()}`, 'binary')
}

export function keyHashOf({ name, parent }: Bucket): KeyHash {
  return ((parent.parent as Item).name + parent.name + name) as KeyHash
}

const isBlobFileName = (name: string): boolean => /^(?:[0-9a-f]{2})+$/.test(name)

export class Survey {
  readonly ledger = new Ledger()
  readonly blobs = new BlobTable()
  readonly buckets: Bucket[] = []

  readonly folders: Item[] = []
  readonly drafts: string[] = []

  constructor(
    readonly root: string,
    private readonly options: SurveyOptions,
  ) {}

  /** Content comes first, so that a blob published during the survey is unknown to it, and cannot be taken for garbage. */
  async run(): Promise<this> {
    const { ledger, folders, drafts, root } = this

    await walkTree(contentFolder(root), {
      ledger,
      folders,
      drafts,
      levels: [isAlgorithm, ...SHARD_LEVELS, isBlobFileName],
      onFile: (leaf, name, path) => after(io.stat(path), stat => this.#addBlob(leaf, name, stat)),
      onShard: track(this.options, 'listing content', 'items'),
    })
    await countCheckouts(root, this.blobs, ledger)
    await walkTree(indexFolder(root), {
      ledger,
      folders,
      drafts,
      levels: [...SHARD_LEVELS, isBucketFileName],
      onFile: (leaf, name, path) => this.#addBucket(leaf, name, path),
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
  usable(current: IndexRecord[]): IndexRecord[] {
    const hasContent = ({ digests }: IndexRecord): boolean =>
      digests.length === 0 || this.#known(strongest(digests)).some(blob => blob.state !== 'corrupt')
    return current.filter((record, index) => index === 0 || hasContent(record))
  }

  #known(digests: readonly Digest[]): Blob[] {
    return digests.map(digest => this.blobs.find(digest)).filter(blob => blob !== undefined)
  }

  #addBlob(leaf: Item, name: string, stat: Stats | undefined): boolean {
    if (!stat?.isFile()) return false
    this.ledger.found += this.blobs.add(leaf, name, stat).diskSize
    return true
  }

  #addBucket(leaf: Item, name: string, path: string): Awaitable<boolean> {
    return after(
      unless(NO_FILE, () => readBucket(path)),
      content => {
        if (!content) return false
        const measured = this.ledger.measure(path, Math.ceil(content.size / SECTOR_BYTES))
        return after(
          after(measured, diskSize => this.#addEntries(leaf, name, diskSize, content)),
          () => true,
        )
      },
    )
  }

  #addEntries(leaf: Item, name: string, diskSize: number, content: BucketContent): Awaitable<unknown> {
    const { records, damaged } = content
    const keys = currentRecords(records).map(current => this.usable(current))
    const kept = keys.length === 1 ? keys[0] : keys.flat()
    const bucket: Bucket = {
      name,
      parent: leaf,
      diskSize,
      holds: 0,
      checksum: checksumOf(content),
      entries: new Array<Entry>(keys.length),
      state: 'tidy',
    }
    const namesOtherContent = ({ fields: { integrity } }: IndexRecord): boolean =>
      Boolean(integrity) && !kept.some(({ fields }) => fields.integrity === integrity)
    if (damaged || kept.length < records.length) bucket.state = 'untidy'
    const isBloated = !content.bytes || records.length > kept.length + RECORDS_KEPT
    if (kept.length === 0 || isBloated || records.some(namesOtherContent)) {
      bucket.state = 'stale'
      bucket.diskSize = Math.min(diskSize, inWholeBlocks(encodeRecords(kept).length))
    }

    this.buckets.push(bucket)
    return gather(keys, current =>
      after(this.#neededBy(current[0]), needed => [
        (bucket.entries[keys.indexOf(current)] = this.#entryOf(bucket, current, needed)),
      ]),
    )
  }

  /** The blobs that make the record's value; `undefined` if any is missing. */
  #neededBy(record: IndexRecord): Awaitable<Blob[] | undefined> {
    const blob = record.digests.length === 1 && !record.fields.tree && this.blobs.find(record.digests[0])
    return blob ? [blob] : this.#lookUpNeeded(record)
  }

  async #lookUpNeeded(record: IndexRecord): Promise<Blob[] | undefined> {
    if (record.digests.length === 0) return []
    const files = await treeFilesOf(this.root, record)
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

  /** Even an entry that is to go knows its blobs: it may yet be spared, and must then keep them all. */
  #entryOf(bucket: Bucket, current: IndexRecord[], needed: Blob[] | undefined): Entry {
    const [record] = current
    const listed = record.digests.length > 0
    const { filter, onEntry } = this.options
    let reason: Reason | undefined
    if (isExpired(record.fields)) reason = 'expired'
    else if (listed && filter && !filter(record)) reason = 'filtered'
    else if (!needed) reason = 'damaged'
    const own = this.#known(current.length === 1 ? record.digests : current.flatMap(({ digests }) => digests))
    const blobs = (needed ?? []).concat(own.filter(blob => blob !== needed?.[0]))
    const lastUse = own.reduce((latest, blob) => Math.max(latest, blob.lastUse), Number(record.fields.time) || 0)
    const entry: Entry = { bucket, blobs, needed: needed?.length ?? 0, lastUse, listed, reason }
    if (!reason) this.keep(entry)
    if (!reason && listed) onEntry?.(entry, record)
    return entry
  }
}
