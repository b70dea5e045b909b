// Changes on their way to the writable remotes: bounded, and in order for each key.

import { codedError, describe } from '../../base/errors'
import { Fifo } from '../../base/fifo'
import { Limiter } from '../../base/limiter'
import { UnderWay } from '../../base/under-way'
import { nextTurn } from '../../base/wait'
import type { Pins } from '../../core/content/pins'
import { recoverNow } from '../../core/entries/journal'
import { Disk } from '../../disk/disk'
import { isUrlRecord } from '../../folders/trees/hash-url'
import { presentContent } from '../../folders/trees/hold'
import { bucketName, hashKey } from '../../format/layout'
import { type IndexRecord, isLive } from '../../format/record'
import { isCopyable, keepVariants } from '../../format/variants'
import { deleteObjects, REMOTE_BATCH, REMOTE_CONCURRENCY } from '../objects'
import type { Remote, RemoteFailure } from '../remote'
import { amendmentFor, type Redo } from './deleted'
import { upload } from './upload'

/** Changes that may wait. A write beyond that waits for room. */
const MAX_PENDING = 1024
/** Failures kept for `flush`; the rest are only counted. */
const MAX_KEPT_FAILURES = 100

interface RemoteQueue {
  remote: Remote
  limiter: Limiter
  /** Removals that will go as one call. */
  deletes?: { keys: string[]; done: Promise<void> }
}

const unfinished = new Set<UploadQueue>()

function warnAtExit(): void {
  // `process.emitWarning` needs another tick, and there will be none.
  for (const queue of unfinished)
    process.stderr.write(
      `hashkeep: ${queue.describeUnfinished()}; await cache.close() to wait for uploads and see why they fail\n`,
    )
}

export class UploadQueue {
  readonly #queues: RemoteQueue[]
  /** For each key with changes pending: when its last one is done, for each remote. */
  readonly #lastOfKey = new Map<string, Promise<void>[]>()
  /** The changes, and the releases of their pins. */
  readonly #work = new UnderWay()
  #pending = 0
  readonly #sentFor = new WeakMap<Pins, Promise<void>>()
  readonly #waiting = new Fifo<() => void>()
  #pendingBytes = 0
  #failures: RemoteFailure[] = []
  #failureCount = 0

  /** `maxBytes` bounds the content that is pinned for uploads. `hasListener` tells whether anybody listens for failures. */
  constructor(
    private readonly disk: Disk,
    remotes: Remote[],
    private readonly maxBytes: number,
    private readonly hasListener: () => boolean,
    private readonly onUploaded?: (remote: Remote, record: IndexRecord) => Promise<void>,
  ) {
    this.#queues = remotes.map(remote => ({ remote, limiter: new Limiter(REMOTE_CONCURRENCY) }))
  }

  /**
   * Queues a record or a removal, whose content `pins` keep. Resolves when there is room for more. With `redo` it is a
   * change to a record alone, and goes only to remotes that still have the same bytes, so it undoes nobody's change.
   */
  async add(record: IndexRecord, pins?: Pins, redo?: Redo): Promise<void> {
    if (this.#queues.length === 0) return
    const { key } = record.fields
    const earlier = this.#lastOfKey.get(key)
    const sent = this.#queues.map(async (queue, index) => {
      await earlier?.[index]
      if (queue.remote.settings.takes(key)) await this.#send(queue, record, redo)
    })
    const done: Promise<void> = Promise.all(sent).then(() => {
      if (this.#lastOfKey.get(key) === sent) this.#lastOfKey.delete(key)
      this.#pending--
      this.#onProgress()
    })
    this.#lastOfKey.set(key, sent)
    this.#pending++
    void this.#work.add(done)
    if (pins) this.#sentFor.set(pins, this.#sentFor.get(pins)?.then(() => done) ?? done)
    this.#watchExit()
    await this.#room()
  }

  /** Keeps the pins until the changes that were queued with them have gone. Resolves when there is room for more. */
  takeOver(pins: Pins): Promise<void> | undefined {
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
    return this.#room()
  }

  #room(): Promise<void> | undefined {
    return this.#hasRoom() ? undefined : new Promise(resolve => this.#waiting.push(resolve))
  }

  /** While this is true, what the remotes have for the key is older than what happened here. */
  isPending(key: string): boolean {
    return this.#lastOfKey.has(key)
  }

  /** Resolves once the changes to the key so far have arrived, or failed. */
  async settled(key: string): Promise<void> {
    await Promise.all(this.#lastOfKey.get(key) ?? [])
  }

  #onProgress(): void {
    this.#watchExit()
    while (this.#hasRoom() && this.#waiting.length > 0) this.#waiting.shift()?.()
  }

  #hasRoom(): boolean {
    return this.#pending < MAX_PENDING && this.#pendingBytes <= this.maxBytes
  }

  /** Sends what the key holds now. Writes that raced here may have been queued in another order than they landed. */
  async #send(queue: RemoteQueue, queued: IndexRecord, redo?: Redo): Promise<void> {
    const { key } = queued.fields
    try {
      const sent = redo ? await queue.limiter.run(() => amendmentFor(queue.remote, this.disk, queued, redo)) : 'local'
      if (sent === 'nothing') return
      await recoverNow(this.disk.root)
      const newest = sent === 'local' ? ((await this.disk.newestWithVariants(key)) ?? queued) : sent
      const record = await keepVariants(newest, variant => presentContent(this.disk.root, variant))
      // One that has expired must still replace what the remote has, unless that is the same URL with a longer life.
      if (isUrlRecord(record) && record.fields.storedAt === undefined && !isLive(record)) return
      await (isCopyable(record)
        ? queue.limiter.run(() => upload(queue.remote, this.disk.root, record))
        : this.#delete(queue, key))
      if (isLive(record)) await this.onUploaded?.(queue.remote, record)
    } catch (error) {
      this.#fail(queue.remote.report('put', error, key))
    }
  }

  /** Joins the batch of removals that has not left yet. */
  #delete(queue: RemoteQueue, key: string): Promise<void> {
    if (queue.deletes && queue.deletes.keys.length < REMOTE_BATCH) {
      queue.deletes.keys.push(key)
      return queue.deletes.done
    }
    const { remote } = queue
    const keys = [key]
    const send = async (): Promise<void> => {
      if (queue.deletes?.keys === keys) queue.deletes = undefined
      try {
        await deleteObjects(
          remote,
          keys.map(each => bucketName(hashKey(each))),
        )
        remote.stats.deletes += keys.length
      } catch (error) {
        for (const each of keys) this.#fail(remote.report('delete', error, each))
      }
    }
    queue.deletes = { keys, done: nextTurn().then(() => queue.limiter.run(send)) }
    return queue.deletes.done
  }

  #fail(failure: RemoteFailure): void {
    if (this.#failureCount++ < MAX_KEPT_FAILURES) this.#failures.push(failure)
  }

  #watchExit(): void {
    const before = unfinished.size
    if (this.#pending > 0 || (this.#failureCount > 0 && !this.hasListener())) unfinished.add(this)
    else unfinished.delete(this)
    if (before === 0 && unfinished.size > 0) process.on('exit', warnAtExit)
    if (before > 0 && unfinished.size === 0) process.off('exit', warnAtExit)
  }

  describeUnfinished(): string {
    return `${this.#pending} uploads from ${this.disk.root} were still pending at exit, and ${this.#failureCount} had failed`
  }

  /** Waits for what is queued now. Fails with EUPLOAD if anything has failed since the last flush. */
  async flush(): Promise<void> {
    await this.#work.ended()
    const [failures, count] = [this.#failures, this.#failureCount]
    this.#failures = []
    this.#failureCount = 0
    this.#watchExit()
    if (count === 0) return
    const [{ key, remote, error }] = failures
    const message = `${count} ${count === 1 ? 'change' : 'changes'} did not reach a remote. The first was ${describe(key)} to ${remote}: ${error.message}`
    throw codedError('EUPLOAD', message, { failures, count, cause: error })
  }
}
