// Changes on their way to one remote, in order for each key. Each has a note on disk until the remote has had it or has
// refused it for good. One that fails for a passing cause joins the backlog, which is sent again later.
import { performance } from 'node:perf_hooks'
import { FILE_CONCURRENCY, forEach, mapAll } from '../../base/concurrency'
import { codedError, hasCode } from '../../base/errors'
import { Limiter } from '../../base/limiter'
import { backoff } from '../../base/retry'
import { MiB, SECOND } from '../../base/units'
import { later, nextTurn } from '../../base/wait'
import { withPins } from '../../core/content/pins'
import { recoverNow } from '../../core/entries/journal'
import { newNote, type Note, readBase, removeNote, unclaim, wholeTime, writeNote } from '../../core/entries/outbox'
import type { Disk } from '../../disk/disk'
import { isUrlRecord } from '../../folders/trees/hash-url'
import { presentContent } from '../../folders/trees/hold'
import { bucketName, type KeyHash } from '../../format/layout'
import { type IndexRecord, isLive, isRemoval, isSamePut, storedAtOf } from '../../format/record'
import { isCopyable, keepVariants, newestWithVariants } from '../../format/variants'
import { bestEffort, BLOCK_BYTES } from '../../fs/files'
import { io } from '../../fs/io'
import type { Writer } from '../../fs/writer'
import { isDenial, isTransient } from '../../net/failures'
import type { Attempt } from '../../net/retry'
import { REMOTE_BATCH, REMOTE_CONCURRENCY } from '../objects'
import type { Remote, RemoteFailure } from '../remote'
import { Backlog } from './backlog'
import { putMark } from './delete-marks'
import { amendmentFor, isMounted, type Redo } from './deleted'
import { FolderOrder } from './folder-order'
import { deleteOutdated, isOvertaken, redoFrom } from './late'
import { upload } from './upload'

/** The keys that a backlog may have. Under `maxSize` it has as many as their names fit in the pinned share. */
const BACKLOG = { least: 2000, most: 100_000, bytesEach: 128 }
/** The disk use of the amendments' notes, which hold the record that they replaced. Further notes are empty. */
const MAX_BASE_BYTES = 64 * MiB
const RESEND_DELAY = backoff(2 * SECOND, 10 * SECOND)
/** Failures kept for `flush`; the rest are only counted. */
const MAX_KEPT_FAILURES = 100

export interface UploadHost {
  disk: Disk
  /** Content that may stay pinned on its way to or from a remote. */
  maxPinnedBytes: number
  onUploaded(remote: Remote, record: IndexRecord): Promise<void>
  /** The failures that `flush` would report have changed. */
  onFailures(): void
}

/** `base` is the record that the change replaced. With `redo` it changes a record alone, and undoes nobody's change. */
export interface Change {
  record: IndexRecord
  base?: IndexRecord
  redo?: Redo
}

/** `since` is when the change was made, by `performance.now()`. Without `record`, only its note is left. */
type Sending = Partial<Change> & { note: Note; since: number; isSpared?: boolean }

export type Outcome = 'copied' | 'deleted' | 'skipped'

export class Failures {
  readonly kept: RemoteFailure[] = []
  count = 0

  add(failure: RemoteFailure): void {
    if (this.count++ < MAX_KEPT_FAILURES) this.kept.push(failure)
  }
}

export class Uploader {
  /** For each key with changes pending: when its last one is done. */
  readonly lastOfKey = new Map<KeyHash, Promise<void>>()
  readonly backlog: Backlog
  /** What became of the backlog's keys since a push last asked. */
  readonly outcomes = new Map<KeyHash, Outcome>()
  /** Since the last flush: the changes that are lost to the remote, and this cache's that are in the backlog. */
  failures = { lost: new Failures(), delayed: new Failures() }
  /** Since the last flush: the keys that other processes have added to the backlog. */
  inherited = 0
  /** Why there is a backlog. */
  lastFailure: RemoteFailure | undefined
  readonly #limiter = new Limiter(REMOTE_CONCURRENCY)
  readonly #order: FolderOrder
  /** Removals that will go as one call. */
  #deletes?: { batch: Sending[]; done: Promise<void> }
  #resending: Promise<unknown> = Promise.resolve()
  #nextResend: Promise<void> | undefined
  #cancelTimer: (() => void) | undefined
  #isStopped = false

  /** `id` names the remote in notes. */
  constructor(
    readonly remote: Remote,
    private readonly id: string,
    private readonly host: UploadHost,
  ) {
    this.#order = new FolderOrder(host.disk, id)
    const maxKeys = Math.floor(Math.min(Math.max(host.maxPinnedBytes / BACKLOG.bytesEach, BACKLOG.least), BACKLOG.most))
    const message = `More than ${maxKeys} keys were waiting for ${remote.label}, so the oldest are left to push`
    this.backlog = new Backlog(maxKeys, note =>
      this.failures.lost.add(this.#report({ note }, codedError('ETOOLARGE', message))),
    )
  }

  /**
   * `noted` resolves once the change is on disk, and `sent` once it has arrived or failed. Neither rejects. While the
   * remote fails and the queue `isCrowded`, it goes straight to the backlog, so that writes do not wait for room.
   */
  add(change: Change, writer: Writer, isCrowded: boolean): { noted: Promise<unknown>; sent: Promise<void> } {
    const { record, base, redo } = change
    const note = newNote(writer.root, this.id, redo ? 'amend' : isRemoval(record) ? 'delete' : 'put', record)
    const room = Math.min(this.host.maxPinnedBytes, MAX_BASE_BYTES) - this.backlog.notes.size * BLOCK_BYTES
    const keepsBase = redo && base && base.json.length < BLOCK_BYTES && room > 0
    // A change that cannot be noted, as on a full disk, is still sent, and `flush` tells if that fails.
    const noted = Promise.resolve(bestEffort(() => writeNote(writer, note, keepsBase ? base : undefined)))
    const { breaker } = this.remote
    const sending = { ...change, note, since: breaker.isPaused ? -Infinity : performance.now() }
    const cause = isCrowded && breaker.trouble
    if (cause) return { noted, sent: noted.then(() => this.#failNew(sending, cause)) }
    const waitsUntil = this.#order.waitsUntil(note, base)
    // Only the key's last change decides what the remote is left with, so the others need not wait.
    const sent: Promise<void> = this.#inOrder(note, () =>
      noted.then(() => this.#sendNew(sending, this.lastOfKey.get(note.keyHash) === sent ? waitsUntil : 0)),
    )
    return { noted, sent }
  }

  /** Sends the backlog, with what other processes have left. Callers share one that has not begun. */
  resend(): Promise<void> {
    if (!this.#nextResend) {
      this.#nextResend = this.#resending.then(() => this.#sendBacklog())
      // A failure of the local disk in the background is met again by the next flush.
      this.#resending = this.#nextResend.catch(() => {})
    }
    return this.#nextResend
  }

  /** Sends the backlog no more. */
  stop(): Promise<unknown> {
    this.#isStopped = true
    this.#cancelTimer?.()
    return this.#resending
  }

  #resendLater(round = 0): void {
    if (this.#isStopped || this.backlog.notes.size === 0) return
    this.#cancelTimer ??= later(RESEND_DELAY(round), async () => {
      await this.resend().catch(() => {})
      this.#cancelTimer = undefined
      this.#resendLater(round + 1)
    })
  }

  #inOrder({ keyHash }: Note, work: () => Promise<void>): Promise<void> {
    const done: Promise<void> = (this.lastOfKey.get(keyHash) ?? Promise.resolve()).then(work).then(() => {
      if (this.lastOfKey.get(keyHash) === done) this.lastOfKey.delete(keyHash)
    })
    this.lastOfKey.set(keyHash, done)
    return done
  }

  #report({ note, record }: Pick<Sending, 'note' | 'record'>, error: unknown): RemoteFailure {
    return this.remote.report(note.kind === 'delete' ? 'delete' : 'put', error, record?.fields.key)
  }

  /**
   * Whether the change is to be sent again. Some final errors are about this process, and are no refusal. So is a denial
   * of a change from the backlog, which a process with other credentials may have made.
   */
  #fail(sending: Sending, error: unknown, isResent = false): boolean {
    const failure = this.#report(sending, error)
    const isAboutUs = hasCode(error, 'EREMOTEPAUSED', 'EMISSINGPEER', 'ECLOSED') || (isResent && isDenial(error))
    const isDelayed = isTransient(error) || isAboutUs
    if (isDelayed) this.lastFailure = failure
    else this.failures.lost.add(failure)
    return isDelayed
  }

  /** Whether the remote may have got a newer change first, so that this one must look before it writes. */
  async #isLate({ since, record }: Sending): Promise<boolean> {
    return this.remote.breaker.failedAt > since || !record || this.#order.mayBePassed(record, since)
  }

  /** Sends what the key holds now. Writes that raced here may have been queued in another order than they landed. */
  async #sendNew(sending: Sending & Change, waitsUntil: number): Promise<void> {
    const { note, record } = sending
    const { disk } = this.host
    const newest = async (): Promise<IndexRecord> => {
      await recoverNow(disk.root)
      return (await disk.newestWithVariants(record.fields.key)) ?? record
    }
    try {
      // In an outage every change is checked as late, and the outbox may be long.
      if (waitsUntil > Date.now() && !this.remote.breaker.isPaused) await this.#order.awaitEarlier(note, waitsUntil)
      await this.#send(sending, newest)
    } catch (error) {
      return this.#failNew(sending, error)
    }
    if (note.kind !== 'amend') await this.backlog.settle(note)
    await removeNote(note)
  }

  async #failNew(sending: Sending, error: unknown): Promise<void> {
    if (!this.#fail(sending, error)) return removeNote(sending.note)
    const failure = this.lastFailure as RemoteFailure
    if (!(await unclaim(sending.note))) return this.failures.lost.add(failure)
    await this.backlog.add(sending.note)
    this.failures.delayed.add(failure)
    this.#resendLater()
  }

  async #sendBacklog(): Promise<void> {
    const { backlog, remote } = this
    this.#nextResend = undefined
    if (this.#isStopped) return
    const cause = backlog.notes.size > 0 && (await remote.breaker.recheck())
    const added = cause ? 0 : await backlog.load(this.host.disk.root, this.id)
    this.inherited += added
    if (added > 0) await remote.breaker.recheck()
    await forEach(cause ? [] : [...backlog.notes.values()], REMOTE_CONCURRENCY, ([note]) =>
      this.#isStopped || remote.breaker.isPaused ? undefined : this.#inOrder(note, () => this.#sendAgain(note.keyHash)),
    )
    if (backlog.notes.size > 0) this.lastFailure ??= remote.report('put', remote.breaker.trouble ?? 'It was not sent')
    if (backlog.notes.size === 0) {
      this.failures.delayed = new Failures()
      this.#order.forget()
    }
    this.host.onFailures()
    this.#resendLater()
  }

  /** Sends the record that was noted, and never a later one, which a process that may not upload could have written. */
  async #sendAgain(keyHash: KeyHash): Promise<void> {
    const { disk } = this.host
    const [first, note = first] = this.backlog.notes.get(keyHash) ?? []
    if (!first) return
    const sending: Sending = { note, since: -Infinity }
    const send = (): Promise<Outcome> =>
      withPins(disk.unsyncedWriter(), async pins => {
        const history = await disk.history(keyHash)
        // A prune keeps only the last record of a value.
        const versions = history.filter(({ fields }) => wholeTime(storedAtOf(fields)) === note.storedAt)
        const noted = versions.findLast(({ fields }) => wholeTime(fields.time) === note.time) ?? versions.at(-1)
        const newest = newestWithVariants(history).find(({ fields }) => fields.key === noted?.fields.key)
        const isAmendment = first.kind === 'amend' && note.kind === 'amend' && first.storedAt === note.storedAt
        const record = noted && newest && !isAmendment && isSamePut(noted.fields, newest.fields) ? newest : noted
        Object.assign(sending, { record, base: await readBase(first) })
        // A value that has been evicted or cleared must still replace what the remote has.
        if (
          !record ||
          !newest ||
          isRemoval(newest) ||
          (isLive(record) && !(await presentContent(disk.root, record, pins)))
        )
          return this.#delete(sending)
        return this.#send(
          { ...sending, record, redo: isAmendment ? redoFrom(sending.base, record) : undefined },
          () => record,
        )
      })
    try {
      // Another process has sent the change, or has a later one and so takes care of the key.
      if (!(await io.stat(note.path))) return void this.backlog.notes.delete(keyHash)
      const outcome = await send()
      if (this.outcomes.size < BACKLOG.most) this.outcomes.set(keyHash, outcome)
    } catch (error) {
      if (this.#fail(sending, error, true)) return
    }
    await this.backlog.settle(note)
  }

  async #send(sending: Sending & Change, local: () => IndexRecord | Promise<IndexRecord>): Promise<Outcome> {
    const { remote, host } = this
    const { root } = host.disk
    const { note, redo } = sending
    const sent = redo ? await this.#limiter.run(() => amendmentFor(remote, host.disk, sending.record, redo)) : 'local'
    if (sent === 'nothing') return 'skipped'
    const record = await keepVariants(sent === 'local' ? await local() : sent, each => presentContent(root, each))
    // One that has expired must still replace what the remote has, unless that is the same URL with a longer life.
    if (isUrlRecord(record) && record.fields.storedAt === undefined && !isLive(record)) return 'skipped'
    if (!isCopyable(record)) {
      // A life that has ended leaves a mark as a delete does. A touch that has ended it outdates that value too.
      const kind = isRemoval(record) ? note.kind : 'delete'
      return this.#delete({ ...sending, note: { ...note, kind, storedAt: redo ? note.time : note.storedAt } })
    }
    const veto = async (signal: AbortSignal): Promise<boolean> =>
      (await this.#isLate(sending)) && isOvertaken(remote, record, Boolean(redo), signal)
    const isSent = await this.#limiter.run(() => upload(remote, root, record, undefined, veto))
    // A strict cache then follows the change that has overtaken its own.
    if (isLive(record)) await host.onUploaded(remote, record)
    return isSent ? 'copied' : 'skipped'
  }

  /** Joins the batch of removals that has not left yet. */
  async #delete(sending: Sending): Promise<Outcome> {
    const { remote } = this
    if (!remote.store.deleteMany || (this.#deletes?.batch.length ?? REMOTE_BATCH) === REMOTE_BATCH) {
      const batch: Sending[] = []
      const send = async (): Promise<void> => {
        if (this.#deletes?.batch === batch) this.#deletes = undefined
        await remote.call(attempt => this.#deleteBatch(batch, attempt), { isUpload: true })
        remote.stats.deletes += batch.filter(({ isSpared }) => !isSpared).length
      }
      this.#deletes = { batch, done: nextTurn().then(() => this.#limiter.run(send)) }
    }
    this.#deletes?.batch.push(sending)
    await this.#deletes?.done
    return sending.isSpared ? 'skipped' : 'deleted'
  }

  async #deleteBatch(batch: Sending[], { signal, progressed }: Attempt): Promise<void> {
    const { remote } = this
    const { store } = remote
    const isLate = await mapAll(batch, FILE_CONCURRENCY, each => this.#isLate(each))
    const names = batch.filter((_each, at) => !isLate[at]).map(({ note }) => bucketName(note.keyHash))
    const isNeeded = isLate.includes(true) || batch.some(({ base }) => base?.seenOn === remote.id)
    if (!(await isMounted(remote, isNeeded, signal))) return
    if (names.length > 0)
      await (names.length > 1 ? store.deleteMany?.(names, { signal }) : store.delete(names[0], { signal }))
    await forEach(batch, REMOTE_CONCURRENCY, async (each, at) => {
      if (isLate[at]) each.isSpared = !(await deleteOutdated(remote, each.note, signal))
      else if (each.note.kind === 'delete') await putMark(remote, each.note, signal)
      progressed()
    })
  }
}
