// The remotes behind a local cache: asked in order on a miss, and all written to.
import { FILE_CONCURRENCY, inBatches, mapAll } from '../base/concurrency'
import { hasCode } from '../base/errors'
import { ListingSet } from '../base/listing-limit'
import { abortable } from '../base/wait'
import { warnOnce } from '../base/warn'
import { Disk } from '../disk/disk'
import type { SizeLimit } from '../format/digest'
import { ENTRY_OVERHEAD, INDEX_FOLDER, parseBucketName } from '../format/layout'
import { type IndexRecord, isKept, isLive, isNewer, type RecordTest } from '../format/record'
import { readBuckets, readKeys, REMOTE_BATCH } from './objects'
import { remoteSettings, type RemoteSpec } from './options'
import { inspecting, Remote, type RemoteFailure } from './remote'
import { listingOf } from './stores/failures'
import { confirmDeleted, hideDeleted, noteSeen } from './transfer/deleted'
import { type AdoptOptions, type Download, download, localState, supersedes, takeNewest } from './transfer/download'
import { UploadQueue } from './transfer/upload-queue'

export interface TierHost {
  disk: Disk
  limit: SizeLimit | undefined
  /** Content that may stay pinned on its way to or from a remote. */
  maxPinnedBytes: number
  /** Whether an entry goes from here once the remote that had it no longer does. */
  followsDeletes: boolean
  onFailure(failure: RemoteFailure): void
  hearsFailures(): boolean
}

/** 'refresh' wants only something newer. 'miss' also wants the content of the local record, which is damaged. */
export type Need = 'miss' | 'refresh'

export class Tiers {
  readonly remotes: Remote[]
  readonly readable: Remote[]
  readonly writable: Remote[]
  readonly uploads: UploadQueue
  readonly #pulling: Record<Need, Map<string, Promise<string[]>>> = { miss: new Map(), refresh: new Map() }

  constructor(
    specs: readonly RemoteSpec[],
    readonly host: TierHost,
  ) {
    const onFailure = (failure: RemoteFailure): void => {
      // Such a remote can never work, and would otherwise only miss.
      if (hasCode(failure.error, 'EMISSINGPEER') && !host.hearsFailures())
        warnOnce('HASHKEEP_MISSING_PEER', 'remotes', failure.error.message)
      host.onFailure(failure)
    }
    this.remotes = specs.map(spec => new Remote(remoteSettings(spec), onFailure))
    this.readable = this.remotes.filter(remote => remote.settings.readable)
    this.writable = this.remotes.filter(remote => remote.settings.writable)
    const onUploaded = this.noteSeen.bind(this)
    this.uploads = new UploadQueue(this.writable, { ...host, onUploaded }, host.hearsFailures)
  }

  /** For a cache that follows deletes, notes that the remote has this entry. */
  async noteSeen(remote: Remote, record: IndexRecord): Promise<void> {
    if (this.host.followsDeletes && remote.settings.readable && !this.readable.some(({ id }) => id === record.seenOn))
      await noteSeen(this.host.disk, remote, record)
  }

  /**
   * Asks each remote for the keys that no earlier one could serve. `take` gets the records worth having, and sets
   * `error` on those that turn out to be of no use. Returns the keys that were taken.
   */
  async #ask(
    keys: string[],
    need: Need,
    take: (remote: Remote, offers: Download[]) => unknown,
    signal?: AbortSignal,
  ): Promise<string[]> {
    const taken: string[] = []
    const { host } = this
    const pending = new Set(keys.filter(key => this.uploads.isPending(key)))
    const wanted = host.followsDeletes ? keys : keys.filter(key => !pending.has(key))
    // For an entry that a remote has had, only a touch or the like can be pending, and that must not hide a delete.
    let open = (await mapAll(wanted, FILE_CONCURRENCY, key => localState(host.disk, key))).filter(
      ({ key, local }) => !pending.has(key) || local?.seenOn,
    )
    const [deleted, unanswered] = [new Map<string, Remote>(), new Set<string>()]
    for (const remote of this.readable) {
      const asked = open.filter(({ key }) => remote.settings.takes(key))
      if (asked.length === 0) continue
      const askedKeys = asked.map(({ key }) => key)
      const answers = await readKeys(remote, askedKeys, signal)
      const offers = new Map<string, Download>()
      const served = new Set<string>()
      const confirmed: IndexRecord[] = []
      asked.forEach((state, index) => {
        const { key, local } = state
        const { record, error } = answers[index]
        const isSame = isLive(record) && isLive(local) && record.fields.integrity === local.fields.integrity
        const isGone =
          host.followsDeletes &&
          isKept(local) &&
          local.seenOn === remote.id &&
          record?.fields.integrity !== local.fields.integrity
        if (isGone && error) unanswered.add(key)
        else if (isGone) deleted.set(key, remote)
        if (host.followsDeletes && isSame && record.json === local.json) confirmed.push(local)
        if (error) remote.report('get', error, key)
        else if (isGone && isLive(record)) offers.set(key, { ...state, record, force: true })
        else if (record && (supersedes(record, local) || (isSame && need === 'miss')))
          offers.set(key, { ...state, record })
        else if (isSame) served.add(key)
      })
      await mapAll(confirmed, FILE_CONCURRENCY, record => this.noteSeen(remote, record))
      for (const [key, { record }] of offers) if (await this.uploads.isOutdated(record)) offers.delete(key)
      if (offers.size > 0) await take(remote, [...offers.values()])
      for (const [key, { error }] of offers) {
        if (error) remote.report('get', error, key)
        else taken.push(key)
        if (!error) served.add(key)
      }
      remote.stats.hits += served.size
      remote.stats.misses += asked.length - served.size
      open = open.filter(({ key }) => !served.has(key))
    }
    await mapAll(
      open.filter(({ key }) => deleted.has(key) && !unanswered.has(key)),
      FILE_CONCURRENCY,
      async ({ key, local }) => {
        if (await confirmDeleted(deleted.get(key) as Remote, local as IndexRecord))
          await hideDeleted(host.disk, local as IndexRecord)
      },
    )
    return taken
  }

  /** Downloads in groups small enough for a size limit to keep up, because a group stays pinned until all of it is in. */
  async download(remote: Remote, downloads: Download[], options: Omit<AdoptOptions, 'limit'>): Promise<void> {
    const { host } = this
    for (let start = 0, end = 0; start < downloads.length; start = end) {
      for (let bytes = 0; end < downloads.length && bytes <= host.maxPinnedBytes; end++)
        bytes += (Number(downloads[end].record.fields.size) || 0) + ENTRY_OVERHEAD
      await takeNewest(remote, downloads.slice(start, end), options.signal, group =>
        download(remote, host.disk, group, { ...options, limit: host.limit }),
      )
    }
  }

  /** Brings what the remotes have for these keys into the local cache, and returns the keys brought. Callers share the work. */
  async pull(keys: readonly string[], need: Need, signal?: AbortSignal): Promise<Set<string>> {
    const pulling = this.#pulling[need]
    if (need === 'refresh' && this.host.followsDeletes) {
      // An answer that is on its way may be older than a delete. Those who wait for it share the next one.
      const earlier = keys.flatMap(key => pulling.get(key) ?? [])
      if (earlier.length > 0) await abortable(signal, () => Promise.allSettled(earlier))
    }
    const fresh = [...new Set(keys)].filter(key => !pulling.has(key))
    if (fresh.length > 0) {
      const work = this.#ask(fresh, need, (remote, offers) => this.download(remote, offers, { isQuiet: true })).finally(
        () => fresh.forEach(key => pulling.delete(key)),
      )
      // Every caller may have stopped waiting by the time it fails.
      work.catch(() => {})
      for (const key of fresh) pulling.set(key, work)
    }
    // One caller's signal ends its own wait, not the download that others share.
    return new Set(
      (await abortable(signal, () => Promise.all(new Set(keys.flatMap(key => pulling.get(key) ?? []))))).flat(),
    )
  }

  /** Offers `use` the record that a pull would bring, and then the next remote's for as long as it sets `error`. */
  async offer(
    key: string,
    need: Need,
    signal: AbortSignal | undefined,
    use: (remote: Remote, offer: Download) => Promise<void>,
  ): Promise<void> {
    const take = (remote: Remote, offers: Download[]): unknown =>
      takeNewest(remote, offers, signal, ([offer]) => use(remote, offer))
    await this.#ask([key], need, take, signal)
  }

  /** The records that a pull would bring, without their content. */
  async peek(keys: string[], signal?: AbortSignal): Promise<Map<string, IndexRecord>> {
    const found = new Map<string, IndexRecord>()
    const note = (_remote: Remote, offers: Download[]): void => {
      for (const { record, local, force } of offers)
        found.set(record.fields.key, force || supersedes(record, local) ? record : (local as IndexRecord))
    }
    await abortable(signal, () => this.#ask([...new Set(keys)], 'miss', note))
    return found
  }

  /** What a read would get from the remotes, for keys that have no value here. */
  async *onlyRemote(test: RecordTest, signal?: AbortSignal): AsyncGenerator<IndexRecord> {
    const seen = new ListingSet<string>(listingOf('the remotes'))
    for (const remote of this.readable) {
      const batches = remoteRecords(remote, isLive, error => remote.report('list', error), signal)
      const next = (): Promise<IteratorResult<IndexRecord[]>> =>
        batches.next().catch((error: unknown) => {
          if (hasCode(error, 'ENOLIST', 'ETOOLARGE') || signal?.aborted) throw error
          remote.report('list', error)
          return { done: true, value: undefined }
        })
      for (let batch = await next(); !batch.done; batch = await next()) {
        for (const record of batch.value) {
          const { key } = record.fields
          if (seen.has(key)) continue
          if (remote !== this.readable.at(-1)) seen.add(key)
          const local = test(record) && (await this.host.disk.newest(key))
          if (local === false || isLive(local) || !supersedes(record, local)) continue
          if (!(await this.uploads.isOutdated(record))) yield record
        }
      }
    }
  }

  /** The writable remotes' records that match, unless the value here matches too or is newer. Failures go to `onError`. */
  async *deletable(
    test: RecordTest,
    onError: (error: unknown) => void,
    signal?: AbortSignal,
  ): AsyncGenerator<IndexRecord> {
    for (const remote of this.writable.filter(({ settings }) => settings.readable)) {
      const fail = (error: unknown): void => onError(remote.report('list', error).error)
      try {
        for await (const records of remoteRecords(remote, test, fail, signal))
          for (const record of records) {
            const local = await this.host.disk.find(record.fields.key)
            if (!local || (!test(local) && isNewer(record, local))) yield record
          }
      } catch (error) {
        signal?.throwIfAborted()
        fail(error)
      }
    }
  }

  async close(): Promise<void> {
    await this.uploads.stopResending()
    await Promise.allSettled(Object.values(this.#pulling).flatMap(pulling => [...pulling.values()]))
    await Promise.all(this.remotes.map(remote => remote.close()))
  }
}

/** A bucket that cannot be read goes to `onError`. */
export async function* remoteRecords(
  remote: Remote,
  test: RecordTest,
  onError: (error: unknown) => void,
  signal?: AbortSignal,
): AsyncGenerator<IndexRecord[]> {
  const objects = await remote.list(`${INDEX_FOLDER}/`, { signal })
  const names = objects.map(({ name }) => name).filter(name => parseBucketName(name))
  for (const batch of inBatches(names, REMOTE_BATCH)) {
    const outcomes = await readBuckets(inspecting(remote), batch, signal)
    for (const outcome of outcomes) if (outcome?.error) onError(outcome.error)
    const records = outcomes.flatMap(outcome => outcome?.value ?? [])
    yield records.filter(record => remote.settings.takes(record.fields.key) && test(record))
  }
}
