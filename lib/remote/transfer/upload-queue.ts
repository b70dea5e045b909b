// Changes on their way to all the writable remotes: the bound on them, their pins, and what `flush` reports.
import { hash } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { codedError, describe } from '../../base/errors'
import { Fifo } from '../../base/fifo'
import { UnderWay } from '../../base/under-way'
import { SECOND } from '../../base/units'
import type { Pins } from '../../core/content/pins'
import { listNotes, type Note } from '../../core/entries/outbox'
import { hashKey } from '../../format/layout'
import { type IndexRecord, storedAtOf } from '../../format/record'
import { io } from '../../fs/io'
import type { Remote } from '../remote'
import { type Change, Failures, Uploader, type UploadHost } from './uploader'

/** Changes that may wait. A write beyond that waits for room. */
const MAX_PENDING = 1024
/** Reads share a listing of the outbox for this long. A new change also hides older values by its own record. */
const LISTING_MS = SECOND

const unfinished = new Set<UploadQueue>()

function warnAtExit(): void {
  // `process.emitWarning` needs another tick, and there will be none.
  for (const queue of unfinished)
    process.stderr.write(
      `hashkeep: ${queue.describeUnfinished()}; await cache.close() to wait for uploads and see why they fail\n`,
    )
}

export class UploadQueue {
  readonly uploaders: Uploader[]
  /** The changes, and the releases of their pins. */
  readonly #work = new UnderWay()
  readonly #noting = new UnderWay()
  #pending = 0
  readonly #sentFor = new WeakMap<Pins, Promise<unknown>>()
  readonly #waiting = new Fifo<() => void>()
  #pendingBytes = 0
  #listing?: { at: number; latest: Promise<Map<string, Note>> }

  /** Begins to send what earlier processes have left. `hasListener` tells whether anybody listens for failures. */
  constructor(
    remotes: Remote[],
    private readonly host: Omit<UploadHost, 'onFailures'>,
    private readonly hasListener: () => boolean,
  ) {
    // Stores that are passed in may share a label.
    const names = remotes.map(({ label, settings }) => `${label}\n${settings.identity}`)
    this.uploaders = remotes.map((remote, at) => {
      const twins = names.slice(0, at).filter(name => name === names[at]).length
      const id = hash('sha1', `${names[at]}\n${twins}`).slice(0, 16)
      return new Uploader(remote, id, { ...host, onFailures: () => this.#watchExit() })
    })
    // A failure of the local disk is met again by `flush`.
    for (const uploader of this.uploaders) uploader.resend().catch(() => {})
  }

  /** Queues a change, whose content `pins` keep. Resolves when it is noted on disk, and there is room for more. */
  async add(change: Change, pins?: Pins): Promise<void> {
    const added = this.uploaders
      .filter(({ remote }) => remote.settings.takes(change.record.fields.key))
      .map(uploader =>
        uploader.add(change, pins?.writer ?? this.host.disk.unsyncedWriter(), this.#pending > MAX_PENDING / 2),
      )
    if (added.length === 0) return
    const done = Promise.all(added.map(({ sent }) => sent)).then(() => {
      this.#pending--
      this.#onProgress()
    })
    this.#pending++
    void this.#work.add(done)
    if (pins) this.#sentFor.set(pins, this.#sentFor.get(pins)?.then(() => done) ?? done)
    this.#watchExit()
    await this.#noting.add(Promise.all(added.map(({ noted }) => noted)))
    await this.#room()
  }

  /** Keeps the pins until the changes that were queued with them have gone. Resolves as `add` does. */
  takeOver(pins: Pins): Promise<unknown> | undefined {
    const sent = this.#sentFor.get(pins)
    if (!sent) return undefined
    const [held, bytes] = [pins.transfer(), pins.writer.grown]
    const released: Promise<void> = sent.then(async () => {
      await held.release()
      this.#pendingBytes -= bytes
      this.#onProgress()
    })
    this.#pendingBytes += bytes
    void this.#work.add(released)
    return Promise.all([this.#noting.ended(), this.#room()])
  }

  #room(): Promise<void> | undefined {
    return this.#hasRoom() ? undefined : new Promise(resolve => this.#waiting.push(resolve))
  }

  /** While this is true, what the remotes have for the key is older than what happened here. */
  isPending(key: string): boolean {
    return this.#lastOf(key).length > 0
  }

  /** Resolves once the changes to the key so far have arrived, or failed. */
  async settled(key: string): Promise<void> {
    await Promise.all(this.#lastOf(key))
  }

  #lastOf(key: string): Promise<void>[] {
    return this.uploaders.flatMap(({ lastOfKey }) => (lastOfKey.size > 0 && lastOfKey.get(hashKey(key))) || [])
  }

  /** The key's last change that some remote has not had, from any process. */
  async unsentChange(key: string): Promise<Note | undefined> {
    const list = async (): Promise<Map<string, Note>> =>
      new Map((await listNotes(this.host.disk.root)).map(note => [note.keyHash, note]))
    if (!this.#listing || performance.now() - this.#listing.at > LISTING_MS)
      this.#listing = { at: performance.now(), latest: list() }
    const { latest } = this.#listing
    const keyHash = hashKey(key)
    const own = this.uploaders.flatMap(({ backlog }) => backlog.notes.get(keyHash)?.at(-1) ?? [])
    const note = own[0] ?? (await latest).get(keyHash)
    return note && (await io.stat(note.path)) && note
  }

  /** Whether a remote's record is older than an unsent change. A prune may have dropped the local record of that. */
  async isOutdated({ fields }: IndexRecord): Promise<boolean> {
    return storedAtOf(fields) < ((await this.unsentChange(fields.key))?.storedAt ?? 0)
  }

  #onProgress(): void {
    this.#watchExit()
    while (this.#hasRoom() && this.#waiting.length > 0) this.#waiting.shift()?.()
  }

  #hasRoom(): boolean {
    return this.#pending < MAX_PENDING && this.#pendingBytes <= this.host.maxPinnedBytes
  }

  get #failureCount(): number {
    return this.uploaders.reduce((total, { failures }) => total + failures.lost.count + failures.delayed.count, 0)
  }

  #watchExit(): void {
    const before = unfinished.size
    if (this.#pending > 0 || (this.#failureCount > 0 && !this.hasListener())) unfinished.add(this)
    else unfinished.delete(this)
    if (before === 0 && unfinished.size > 0) process.on('exit', warnAtExit)
    if (before > 0 && unfinished.size === 0) process.off('exit', warnAtExit)
  }

  describeUnfinished(): string {
    return `${this.#pending} uploads from ${this.host.disk.root} were still pending at exit, and ${this.#failureCount} had failed`
  }

  /** From now on, what has failed before stays in the outbox. */
  stopResending(): Promise<unknown> {
    return Promise.all(this.uploaders.map(uploader => uploader.stop()))
  }

  /**
   * Waits for what is queued now, and sends the backlog. Fails with EUPLOAD for the changes that have not arrived, once
   * for each. A close leaves out those of other processes.
   */
  async flush(isClosing = false): Promise<void> {
    await Promise.all([this.#work.ended(), ...this.uploaders.map(uploader => uploader.resend())])
    let count = 0
    const failures = this.uploaders.flatMap(uploader => {
      const { lost, delayed } = uploader.failures
      const waiting = Math.max(delayed.count, isClosing ? 0 : Math.min(uploader.inherited, uploader.backlog.notes.size))
      uploader.failures = { lost: new Failures(), delayed: new Failures() }
      uploader.inherited = 0
      count += lost.count + waiting
      return [lost.kept, waiting > 0 && delayed.count === 0 ? (uploader.lastFailure ?? []) : delayed.kept].flat()
    })
    this.#watchExit()
    if (failures.length === 0) return
    const [{ key, remote, error }] = failures
    const first = key === undefined ? 'one from earlier' : describe(key)
    const message = `${count} ${count === 1 ? 'change' : 'changes'} did not reach a remote. The first was ${first} to ${remote}: ${error.message}`
    throw codedError('EUPLOAD', message, { failures, count, cause: error })
  }
}
