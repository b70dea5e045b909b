// Reading every record of a remote, and failing with ETRUNCATED at any sign that one was missed.
import { randomUUID } from 'node:crypto'
import { forEach, inBatches } from '../../base/concurrency'
import { DAY, SECOND } from '../../base/units'
import type { IndexRecord } from '../../format/record'
import { INDEX_FOLDER, parseBucketName } from '../../format/layout'
import {
  deleteObjects,
  hasObject,
  type Outcome,
  parseBucket,
  readObjects,
  REMOTE_BATCH,
  REMOTE_CONCURRENCY,
} from '../objects'
import { putMarker } from './notice'
import { IN_MAP, type Remote } from '../remote'
import type { ByteStream, StoredObject } from '../store'
import { doubtfulListing } from '../stores/failures'

/** The probe objects are spread evenly over the 256 shards. The last one sorts after every record. */
const PROBES = 64
const PROBE_NAME = /\/ff\/probe-[\da-f-]{36}$/
/** Stores round modification times, so an object this close to the newest may be rewritten and keep its time. */
const TIME_GRAIN_MS = 2 * SECOND

interface RemoteBucket {
  name: string
  outcome: Outcome<IndexRecord[]>
}

export class RecordScan {
  #probes: string[] = []
  /** The buckets that were read: as they were listed if they were sound, and otherwise `undefined`. */
  readonly #read = new Map<string, StoredObject | undefined>()
  #settledBefore = -Infinity

  constructor(
    readonly remote: Remote,
    private readonly signal?: AbortSignal,
  ) {}

  /** Puts objects among the records that every later listing must show. No reader takes their names for buckets. */
  async writeProbes(count = PROBES): Promise<void> {
    if (this.#probes.length > 0) return
    const id = randomUUID()
    const shardOf = (index: number): string => (((index + 1) * 256) / count - 1).toString(16).padStart(2, '0')
    const names = Array.from({ length: count }, (_, index) => `${INDEX_FOLDER}/${shardOf(index)}/ff/probe-${id}`)
    const write = (name: string): Promise<void> => putMarker(this.remote, name, '\n', this.signal)
    // One probe goes first, so that a store that takes none is asked only once.
    await write(names[0])
    this.#probes = names
    await forEach(names.slice(1), REMOTE_CONCURRENCY, write)
  }

  async removeProbes(): Promise<void> {
    await deleteObjects(this.remote, this.#probes.splice(0))
  }

  /**
   * For a caller that found no records: fails if that is because the store's listings are empty whatever it holds.
   * A remote that takes no writes cannot be tested, and is believed.
   */
  async confirmEmpty(): Promise<void> {
    const { remote, signal } = this
    if (!remote.settings.writable || remote.store.folder !== undefined) return
    try {
      await this.writeProbes(1)
    } catch {
      // Reading needs no right to write, and credentials may give none.
      return signal?.throwIfAborted()
    }
    try {
      await this.#list(false)
    } finally {
      // Credentials may also allow writes and no deletes. A prune removes a probe that is left.
      await this.removeProbes().catch(() => {})
    }
  }

  /**
   * The buckets that are new or may have changed since the last call, a batch at a time. One that seems damaged or empty
   * may have been spoilt on its way, so every call reads and gives it twice.
   */
  async *changes(certain: boolean): AsyncGenerator<RemoteBucket[]> {
    const { remote } = this
    const listed = await this.#list(certain)
    const unread: string[] = []
    const changed = [...listed.values()].filter(object => !this.#isUnchanged(object))
    const newest = [...listed.values()].reduce((time, { modified = 0 }) => Math.max(time, modified), 0)
    this.#settledBefore = Math.min(newest, Date.now()) - TIME_GRAIN_MS
    for (const batch of inBatches(changed, REMOTE_BATCH)) {
      yield await this.#readBuckets(batch, unread)
      const doubtful = batch.filter(({ name }) => this.#read.has(name) && !this.#read.get(name))
      if (doubtful.length > 0) yield await this.#readBuckets(doubtful, unread)
    }
    if (!certain || unread.length === 0) return
    // Either the unread buckets were deleted meanwhile, or the store answers a failed read with a miss.
    const again = await this.#list(certain)
    const hidden = unread.find(name => again.has(name))
    if (hidden) throw doubtfulListing(remote.label, `it lists ${hidden}, but did not deliver it`)
  }

  /** Adds to `unread` the names that the store did not deliver. */
  async #readBuckets(objects: StoredObject[], unread: string[]): Promise<RemoteBucket[]> {
    const names = objects.map(({ name }) => name)
    const sound = new Set<number>()
    const read = async (body: ByteStream, at: number): Promise<IndexRecord[]> => {
      const { records, damaged } = await parseBucket(this.remote, names[at], body)
      if (!damaged && records.length > 0) sound.add(at)
      return records
    }
    const outcomes = await readObjects(this.remote, names, read, this.signal)
    names.forEach((name, at) =>
      outcomes[at] ? this.#read.set(name, sound.has(at) ? objects[at] : undefined) : unread.push(name),
    )
    return names.map((name, at) => ({ name, outcome: outcomes[at] }))
  }

  /** Stops expecting these buckets in later listings, because they were deleted. */
  forget(names: readonly string[]): void {
    for (const name of names) this.#read.delete(name)
  }

  #isUnchanged({ name, size, modified = Infinity }: StoredObject): boolean {
    const before = this.#read.get(name)
    return modified < this.#settledBefore && before?.modified === modified && before.size === size
  }

  async #list(certain: boolean): Promise<Map<string, StoredObject>> {
    const { remote, signal } = this
    const objects = await remote.list(`${INDEX_FOLDER}/`, { signal, certain }, IN_MAP)
    const listed = new Map(objects.map(object => [object.name, object]))
    const lacking = this.#probes.filter(name => !listed.has(name)).length
    if (lacking > 0)
      throw doubtfulListing(
        remote.label,
        `it lacks ${lacking} of ${this.#probes.length} objects that were just written to test it`,
      )
    const gone = [...this.#read.keys()].filter(name => !listed.has(name))
    await forEach(gone, REMOTE_CONCURRENCY, async name => {
      if (await hasObject(remote, name, signal)) throw doubtfulListing(remote.label, `it lacks ${name}, which is there`)
    })
    this.forget(gone)
    if (this.#probes.length > 0) {
      const abandoned = objects
        .filter(({ name, modified = Infinity }) => PROBE_NAME.test(name) && modified < Date.now() - DAY)
        .map(({ name }) => name)
        .filter(name => !this.#probes.includes(name))
      await deleteObjects(remote, abandoned, signal)
    }
    return new Map([...listed].filter(([name]) => parseBucketName(name)))
  }
}
