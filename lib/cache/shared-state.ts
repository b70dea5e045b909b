import type { Awaitable } from '../base/awaitable'
import { codedError } from '../base/errors'
import { CallLimiter } from '../base/limiter'
import { UnderWay } from '../base/under-way'
import { isInCallback } from '../core/locks/callbacks'
import { forgetMemoized } from '../core/memo/memo'
import { type Added, type Addition, type Amendment, Write } from '../disk/commit'
import { Disk } from '../disk/disk'
import { FOLDERS } from '../folders/extension'
import type { Writer } from '../fs/writer'
import type { Removed } from '../maintain/deletions'
import { Expirer } from '../maintain/expirer'
import type { Reason } from '../maintain/survey/tables'
import { Trimmer } from '../maintain/trimmer'
import type { Tiers } from '../remote/tiers'
import { KeyOrder, type Turn } from './calls/key-order'
import { KeyEvents } from './events'
import { Refreshes } from './refreshes'
import type { Scratch } from './scratch'
import type { Settings } from './settings'
import { removeTemporary } from './temporary'
import type { EntryWithData } from './types'

/**
 * The result of one load. Other callers find it in the cache only if it is `stored`; `unwritable` means that the write
 * failed. Without `entry`, the loader found nothing.
 */
export interface Loaded {
  entry?: EntryWithData
  outcome: 'stored' | 'unstored' | 'unwritable'
}

/** The share of `maxSize` that may stay pinned on its way to or from a remote. */
const PINNED_SHARE = 0.05

/** A call that `flush` waits for. */
interface FlushedCall {
  readonly rules: { runsCallback?: true }
  readonly turns: readonly Turn[]
  ended(): Promise<void>
}

/** Whether a callback that waited for this call could be waiting for itself. */
const mayWaitForCaller = ({ rules, turns }: FlushedCall): boolean =>
  rules.runsCallback ?? turns.some(turn => turn.waitsForCaller)

/** What a Cache and all its namespaces share: the folder, the settings, the remotes and the work under way. */
export class SharedState extends Disk {
  readonly spelling: string
  readonly trimmer: Trimmer | undefined
  readonly tiers: Tiers | undefined
  readonly #expirer: Expirer
  /** Loads under way, by key and headers. One that is overdue resolves to `undefined`. */
  readonly fetching = new Map<string, { loading: Promise<Loaded | undefined>; signal?: AbortSignal }>()
  readonly refreshes = new Refreshes()
  readonly warned = new Set<string>()
  /** The limits on how many small calls run at once. */
  readonly queues = { reads: new CallLimiter(), writes: new CallLimiter() }
  readonly order: KeyOrder
  /** What `flush` waits for: the calls that stand behind no other, and changes to the folder, which need no call. */
  readonly unflushed = new UnderWay()
  /** The other calls that it waits for. A callback's `flush` must leave out some of them. */
  readonly queued = { all: new UnderWay(), each: new Set<FlushedCall>() }
  /** For each open listing, a function that reads its rest before the cache closes. These never reject. */
  readonly listings = new Set<() => Promise<unknown>>()
  #isRemoved = false

  constructor(
    root: string,
    readonly settings: Settings,
    loadTiers: (() => { Tiers: typeof Tiers }) | undefined,
    /** Events are emitted here, with whole keys. */
    readonly events = new KeyEvents(),
    /** Present if this is the state of one call of a `disabled` cache. */
    readonly scratch?: Scratch,
  ) {
    super(root, settings)
    const { maxSize, remotes, readOnly, limit } = settings
    this.spelling = root
    this.order = new KeyOrder(remotes.length > 0, this)
    this.#expirer = new Expirer(() => this.unsyncedWriter(), FOLDERS, this.evicted)
    if (maxSize !== undefined && !readOnly)
      this.trimmer = new Trimmer(root, FOLDERS, settings.umask, maxSize, this.evicted, () => this.#expirer.interrupt())
    if (loadTiers && remotes.length > 0) {
      this.tiers = new (loadTiers().Tiers)(remotes, {
        disk: this,
        limit,
        maxPinnedBytes: (maxSize ?? Infinity) * PINNED_SHARE,
        followsDeletes: settings.refresh === 'strict',
        onFailure: failure => this.events.emit('remoteError', failure),
        hearsFailures: () => this.events.hears('remoteError'),
      })
      this.ordersTimes = true
    }
  }

  readonly evicted = ({ key, size }: Removed, reason: Reason): void => this.events.emit('evict', { key, size, reason })

  /** The folder of each `file:` remote. With a prefix, the rest of the URL's folder is the user's. */
  get remoteFolders(): string[] {
    return (this.tiers?.remotes ?? []).flatMap(({ store }) => store.directories?.at(-1) ?? [])
  }

  /** A temporary cache's folder goes when it is closed, and a miss then says nothing about the key. */
  assertNotRemoved(): void {
    if (this.#isRemoved) throw codedError('ECLOSED', `The cache at ${this.root} is closed`)
  }

  assertWritable(): void {
    this.assertNotRemoved()
    if (this.settings.readOnly) throw codedError('EREADONLY', `The cache at ${this.root} was opened with readOnly`)
  }

  /** `flush` waits for the write. The remotes take over the pins of what they have yet to get. */
  override write<T>(work: (write: Write) => Promise<T>): Promise<T> {
    this.assertWritable()
    const uploads = this.tiers?.uploads
    return this.unflushed.add(super.write(uploads ? write => work(write).finally(() => uploads.takeOver(write)) : work))
  }

  protected override countGrowth(writer: Writer): Awaitable<unknown> {
    return this.trimmer ? this.trimmer.wrote(writer) : super.countGrowth(writer)
  }

  /** Tells the listeners and the remotes. */
  onCommit({ record, base }: Added, change: Addition | Amendment, write: Write): Promise<void> | undefined {
    const { key, size, expires } = record.fields
    const uploads = this.tiers?.uploads
    this.#expirer.wrote(expires)
    if ('amend' in change) {
      const { redo } = change
      return redo && uploads?.add({ record, base, redo: theirs => redo(theirs, record) }, write)
    }
    const room = change.isLocal ? undefined : uploads?.add({ record, base }, write)
    if (change.isQuiet) return room
    if (record.digests.length > 0) this.events.emit('put', { key, size })
    else this.events.emit('delete', { key })
    return room
  }

  /** Under a size limit, writes of a known size take turns. A stream cannot: it may be waiting for another write. */
  whenRoomFor<T>(size: number | undefined, signal: AbortSignal | undefined, write: () => Promise<T>): Promise<T> {
    return this.trimmer && size !== undefined ? this.unflushed.add(this.trimmer.admit(size, write, signal)) : write()
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.listings, finish => finish()))
    try {
      await this.flush(true)
    } finally {
      await this.#release()
    }
  }

  /** Waits for a remote, and meanwhile leaves the call's room in the queues to calls that the local disk can answer. */
  askRemotes<T>(ask: () => Promise<T>): Promise<T> {
    return this.queues.reads.withExtraRoom(() => this.queues.writes.withExtraRoom(ask))
  }

  async #release(): Promise<void> {
    try {
      await this.tiers?.close()
    } finally {
      await this.#expirer.interrupt()
      if (this.settings.memoize) forgetMemoized(this.root)
      // Last, because any work on the folder would make it again.
      this.#isRemoved = this.settings.temporary
      if (this.#isRemoved) await removeTemporary(this.root)
    }
  }

  /** A close does not fail for the unsent changes of earlier processes. */
  async flush(isClosing = false): Promise<void> {
    // A loader or callback that flushes must not wait for itself.
    const isNested = isInCallback()
    const { all, each } = this.queued
    const calls = isNested ? [...each].filter(call => !mayWaitForCaller(call)).map(call => call.ended()) : [all.ended()]
    await Promise.all([...calls, this.unflushed.ended(), isNested || this.refreshes.ended()])
    try {
      await this.tiers?.uploads.flush(isClosing)
    } finally {
      await this.trimmer?.settle()
    }
  }
}
