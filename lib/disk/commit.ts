// The one way to change a key. A commit finishes a journal that a crash has left, stops the loads that a removal
// overtakes, keeps the key's times in order, changes the bucket, and tells the memo and the folder's owner.
import { FILE_CONCURRENCY, mapAll } from '../base/concurrency'
import { Pins } from '../core/content/pins'
import { readNewest } from '../core/entries/bucket-file'
import { appendAtomically, appendRecord, rewriteKey, startBucket } from '../core/entries/bucket-write'
import { commitRecords, recover } from '../core/entries/journal'
import type { EnclosingLoad } from '../core/locks/callbacks'
import type { Lock } from '../core/locks/lock'
import { announceChange } from '../core/memo/stamps'
import { bucketPath, hashKey } from '../format/layout'
import { amend, type IndexRecord, isRemoval, requestOf } from '../format/record'
import { answersOf, mergeVariants, newestWithVariants } from '../format/variants'
import { bestEffort } from '../fs/files'
import { io } from '../fs/io'
import type { Writer } from '../fs/writer'
import { cancelLoads } from './tickets'

interface KeyChange {
  /** The load whose loader makes this change, and which it so does not stop. */
  load?: EnclosingLoad
}

/** Adds a record, whose content must be pinned. One without content removes the key. */
export interface Addition extends KeyChange {
  record: IndexRecord
  /** Gives what to add in place of `record`, or nothing. No other write comes between. It may be called again. */
  decide?: (newest: IndexRecord | undefined, record: IndexRecord) => IndexRecord | undefined
  /** The record has its time from elsewhere. Any other is dated after the one that it replaces. */
  keepsTime?: boolean
  /** `decide` would give `record` for a key that has never had one, which can then be written without a lock. */
  isLikelyNew?: boolean
  /** With `isLikelyNew`: the ticket of the load whose value this is. */
  ticket?: Lock
  /** The listeners are not told. */
  isQuiet?: boolean
  /** The remotes are not told. */
  isLocal?: boolean
}

/** Adds a record that is made from the key's newest, and keeps its content. The listeners are not told. */
export interface Amendment extends KeyChange {
  key: string
  amend: (newest: IndexRecord) => IndexRecord | undefined
  /** Makes the same change to a remote's record of the same bytes. Without it, the remotes are not told. */
  redo?: (theirs: IndexRecord, ours: IndexRecord) => IndexRecord
}

/** Replaces the key's history, oldest first, if it has one. Neither the listeners nor the remotes are told. */
export interface Rewrite extends KeyChange {
  key: string
  rewrite: (records: IndexRecord[]) => IndexRecord[] | undefined
  isRemoval?: boolean
  /** Leave an empty bucket, not none, when no record remains. */
  keepEmpty?: boolean
}

export type Change = Addition | Amendment | Rewrite

/** What a write needs of the folder's owner. */
export interface CommitHost {
  /** Machines choose between records by time, so a folder with remotes dates each record after the one it replaces. */
  readonly ordersTimes: boolean
  /** Hears of each record that was added. The write waits for the result before it commits another. */
  onCommit?(added: Added, change: Addition | Amendment, write: Write): Promise<void> | undefined
}

export interface Added {
  record: IndexRecord
  /** The record that it replaced, if the write has read that. */
  base?: IndexRecord
}

const isSameHistory = (a: IndexRecord[], b: IndexRecord[]): boolean =>
  a.length === b.length && a.every(({ json }, at) => json === b[at].json)

/** One operation that changes a folder. The content that it stores or pins stays until it ends. */
export class Write extends Pins {
  #backlog: Promise<void> | undefined

  constructor(
    writer: Writer,
    private readonly host: CommitHost,
  ) {
    super(writer)
  }

  /** Gives the record that it has added, if any. */
  async commit(change: Change): Promise<IndexRecord | undefined> {
    const { writer } = this
    await (this.#backlog ? this.#backlog.then(() => recover(writer.root)) : recover(writer.root))
    if ('rewrite' in change) return void (await this.#rewrite(change))
    let base: IndexRecord | undefined, before: IndexRecord | undefined
    let added: IndexRecord | undefined
    if ('amend' in change) {
      added = await appendAtomically(writer, change.key, newest => newest && change.amend((base = newest)))
    } else {
      const { decide } = change
      const { key } = change.record.fields
      const removes = isRemoval(change.record)
      const begun: Added = removes || this.host.ordersTimes ? await this.#begin(change) : change
      const { record } = begun
      before = begun.base
      if (!decide) await appendRecord(writer, (added = record))
      else if (change.isLikelyNew && (await startBucket(writer, record, change.ticket))) added = record
      // A removal that finds nothing to remove takes no lock, and makes no folder.
      else if (!removes || decide(await readNewest(writer.root, key), record))
        added = await appendAtomically(writer, key, newest => decide((base = newest), record))
    }
    if (!added) return undefined
    if (change.load) await this.#tellLoad(change.load, change, added, base)
    this.#backlog = this.host.onCommit?.({ record: added, base: base ?? before }, change, this)
    return added
  }

  /**
   * Adds all the records, one key each, or none. They take no `decide`. An error with `committed` came after the
   * journal was in place, so the next use of the cache adds the rest.
   */
  async commitAll(changes: readonly Addition[], signal?: AbortSignal): Promise<void> {
    const added = await mapAll(changes, FILE_CONCURRENCY, change => this.#begin(change))
    const records = added.map(({ record }) => record)
    try {
      if (records.length > 0) await commitRecords(this.writer, records, signal)
    } catch (error) {
      if ((error as { committed?: true }).committed)
        for (const each of added) void this.host.onCommit?.(each, { record: each.record, isQuiet: true }, this)
      throw error
    }
    for (const [at, change] of changes.entries()) {
      if (change.load) await this.#tellLoad(change.load, change, records[at])
      void this.host.onCommit?.(added[at], change, this)
    }
  }

  /**
   * Adds the copy's answers to HTTP requests beneath the key's newest record, which stays the newest. Their content must
   * be pinned. `adapt` may change the copy to suit what is there. Tells whether any answer was new.
   */
  async addVariants(
    copy: IndexRecord,
    adapt: (current: IndexRecord) => IndexRecord | undefined = () => copy,
  ): Promise<boolean> {
    let isChanged = false
    const rewrite: Rewrite['rewrite'] = records => {
      const [current] = newestWithVariants(records)
      const merged = current && mergeVariants(current, adapt(current))
      isChanged = merged !== current
      return isChanged ? answersOf(merged) : undefined
    }
    if (requestOf(copy)) await this.commit({ key: copy.fields.key, rewrite })
    return isChanged
  }

  /** Gives the record as it will be added. */
  async #begin({ record, keepsTime, load }: Addition): Promise<Added> {
    const { key, time } = record.fields
    if (isRemoval(record)) await this.#stopLoads(key, load)
    const base = this.host.ordersTimes && !keepsTime ? await readNewest(this.writer.root, key) : undefined
    return { record: base && base.fields.time >= time ? amend(record, { time: base.fields.time + 1 }) : record, base }
  }

  /** A loader has a ticket, and this thread's downloads watch the key's stamp. */
  #stopLoads(key: string, own: EnclosingLoad | undefined): Promise<void> {
    announceChange(this.writer.root, key)
    return cancelLoads(this.writer.root, key, own)
  }

  async #tellLoad(load: EnclosingLoad, change: Change, added: IndexRecord, base?: IndexRecord): Promise<void> {
    load.follow(added, base)
    if ('record' in change && !change.decide && !isRemoval(added)) await bestEffort(() => load.resume())
  }

  async #rewrite(change: Rewrite): Promise<void> {
    const { writer } = this
    const { key } = change
    if (change.isRemoval) await this.#stopLoads(key, change.load)
    if (!(await io.stat(bucketPath(writer.root, hashKey(key))))) return
    let isChanged = false
    const rewrite: Rewrite['rewrite'] = records => {
      const next = change.rewrite(records)
      isChanged ||= next !== undefined && !isSameHistory(records, next)
      return next
    }
    await rewriteKey(writer, key, rewrite, change.keepEmpty).finally(
      () => isChanged && announceChange(writer.root, key),
    )
  }
}
