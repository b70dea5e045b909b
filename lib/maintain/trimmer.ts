// Keeps a cache within a size as it is written.
import { performance } from 'node:perf_hooks'
import { Fifo } from '../base/fifo'
import { poll } from '../base/retry'
import { MINUTE } from '../base/units'
import { abortable, sleep } from '../base/wait'
import { BACKGROUND_MAINTENANCE_LOCK, MAINTENANCE_LOCK } from '../core/content/pins'
import { ifUnlocked, liveClaims, type Lock } from '../core/locks/lock'
import { watchWait } from '../core/locks/waits'
import { ENTRY_OVERHEAD } from '../format/layout'
import { folderSizeLike } from '../fs/files'
import { forMaintenance, type Writer, writerFor } from '../fs/writer'
import type { Extension } from './extension'
import { type PrunePolicy, Pruning } from './prune'
import { addToCounter, readCounter, startCounter } from './size-counter'

// These three are shares of `maxSize`, the cap.
/** A survey costs the same whatever it frees, so a trim frees a lot at once. */
const TRIM_TO = 0.75
/** If removing garbage gets below this, no entry is evicted. Any nearer to the cap, the next survey would follow at once. */
const EVICT_ABOVE = 0.95
/** Between the cap and this, writers slow down. Above it they wait. The rest of the promised 25% is for writes under way. */
const WAIT_ABOVE = 1.16
/** The share of the remaining room that one process may have in flight. The others cannot see that, and take theirs too. */
const ROOM_PER_PROCESS = 1 / 16
/** About the speed of a trim's survey. Writers are paced by it, or one put would wait for seconds in a large cache. */
const SURVEYED_BYTES_PER_MS = 2e6
/** A pause stays under the 250 ms that the longest put into a full cache may take. */
const MAX_PAUSE_MS = 150
/** How long a writer goes by one reading of the counter, to which other processes add. */
const POLL_MS = 20
/** Other programs add to the cache without counting, so it is measured again this often while it is written. */
const REMEASURE_MS = 10 * MINUTE
/** cacache's temp files name no owner, so only their age tells that nobody is writing them. */
const FOREIGN_TEMP_GRACE_MS = 5 * MINUTE
/** A writer waits for this many trims at most: others may be refilling the cache, or it may be unable to shrink. */
const MAX_TRIMS_AWAITED = 3

export class Trimmer {
  #trimming: Promise<void> | undefined
  /** A write has asked for a trim since the last one began, which may so have missed it. */
  #isOvertaken = false
  #inFlight = 0
  /** The counter as this process last saw it. Other processes add to it, so it is soon out of date. */
  #seen = { estimate: 0, at: -Infinity }
  #isRereading = false
  /** When this process first saw the cache over its cap, while it still is. */
  #overSince: number | undefined
  #folderSize: number | undefined
  readonly #waiting = new Fifo<{ cost: number; start: () => void }>()

  constructor(
    private readonly root: string,
    private readonly extension: Extension,
    private readonly umask: number | undefined,
    private readonly maxSize: number,
    private readonly onRemoved: PrunePolicy['onRemoved'],
    /** Ends this process's other background work, which would hold the lock that a trim needs. */
    private readonly makeWay?: () => Promise<void>,
  ) {}

  /** Limits the bytes that this process has on disk but not yet counted. `write` must not wait for another write. */
  async admit<T>(size: number, write: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const turn = { cost: size + ENTRY_OVERHEAD, start: () => {} }
    const admitted = new Promise<void>(resolve => (turn.start = resolve))
    this.#waiting.push(turn)
    this.#admitWaiting()
    try {
      await abortable(signal, () => admitted)
      return await write()
    } finally {
      // An aborted write stays in the queue, so its cost is given back only once it has been admitted.
      void admitted.then(() => {
        this.#inFlight -= turn.cost
        this.#admitWaiting()
      })
    }
  }

  /** Starts waiting writes strictly in order, or small ones would keep a large one out for ever. */
  #admitWaiting(): void {
    for (let next = this.#waiting.first; next; next = this.#waiting.first) {
      if (this.#inFlight > 0) {
        if (performance.now() - this.#seen.at > POLL_MS) return void this.#rereadCounter()
        if (this.#inFlight + next.cost > this.#room * ROOM_PER_PROCESS) return
      }
      this.#inFlight += next.cost
      this.#waiting.shift()?.start()
    }
  }

  /** What can be written before writers must wait. */
  get #room(): number {
    return this.maxSize * WAIT_ABOVE - this.#seen.estimate
  }

  async #rereadCounter(): Promise<void> {
    if (this.#isRereading) return
    this.#isRereading = true
    const estimate = await readCounter(this.root).catch((error: Error) => process.emitWarning(error))
    this.#seen = { estimate: estimate ?? 0, at: performance.now() }
    this.#isRereading = false
    this.#admitWaiting()
  }

  /** Counts a finished write and trims if that is due. The write has succeeded, so a failure here is only a warning. */
  async wrote({ grown, newFolders }: Writer): Promise<void> {
    try {
      this.#folderSize ??= await folderSizeLike(this.root)
      const size = grown + newFolders * this.#folderSize
      const counter = await addToCounter(this.root, size)
      if (!counter) await startCounter(forMaintenance(writerFor(this.root, { umask: this.umask })))
      let estimate = counter?.estimate ?? 0
      this.#seen = { estimate, at: performance.now() }
      if (!counter || estimate > this.maxSize || Math.abs(Date.now() - counter.measuredAt) > REMEASURE_MS)
        void this.#trim()
      const pause = this.#pauseFor(size)
      if (pause >= 1) await sleep(pause)
      for (let trims = 0; estimate > this.maxSize * WAIT_ABOVE && trims < MAX_TRIMS_AWAITED; trims++)
        estimate = await this.#waitForRoom()
    } catch (error) {
      process.emitWarning(error as Error)
    }
  }

  /** The cache's disk use as it has been counted. If it never was, it is measured first. */
  async estimate(): Promise<number> {
    const counted = await readCounter(this.root)
    if (counted === undefined) await this.wrote(writerFor(this.root))
    if (!counted) await this.#trimming
    return counted || ((await readCounter(this.root)) ?? 0)
  }

  /** Waits until a trim, ours or another's, has made room or has ended. Returns the estimate. */
  #waitForRoom(): Promise<number> {
    const trimming = this.#trim()
    const noteWait = watchWait()
    return poll(async () => {
      const hasEnded = await Promise.race([trimming.then(() => true), sleep(POLL_MS).then(() => false)])
      const holders = hasEnded ? await liveClaims(this.root, MAINTENANCE_LOCK) : []
      const isLockedByOther = holders.length > 0
      noteWait(holders)
      const estimate = (await readCounter(this.root)) ?? 0
      if (estimate <= this.maxSize * WAIT_ABOVE || (hasEnded && !isLockedByOther)) return estimate
      if (isLockedByOther) await sleep(POLL_MS)
      return undefined
    })
  }

  /**
   * Above the cap, spreads the room that is left over the time of a survey, so that it outlasts the trim. On a busy
   * machine a survey takes much longer, so the time that has passed already is added.
   */
  #pauseFor(size: number): number {
    const now = performance.now()
    this.#overSince = this.#seen.estimate > this.maxSize ? (this.#overSince ?? now) : undefined
    if (this.#overSince === undefined || this.#room <= 0) return 0
    const span = this.maxSize / SURVEYED_BYTES_PER_MS + now - this.#overSince
    return Math.min((size / this.#room) * span, MAX_PAUSE_MS)
  }

  /** Waits for the trim under way, and runs one more if writes have overtaken the last. */
  async settle(): Promise<void> {
    if (!this.#trimming && !this.#isOvertaken) return
    await this.#trimming
    if (((await readCounter(this.root)) ?? 0) > this.maxSize) await this.#trim()
  }

  /** Starts a trim or joins the one under way. It does nothing if another process is cleaning. Never rejects. */
  #trim(): Promise<void> {
    this.#isOvertaken = this.#trimming !== undefined
    const { maxSize, onRemoved } = this
    const writer = forMaintenance(writerFor(this.root, { umask: this.umask }))
    const policy = {
      maxSize: maxSize * TRIM_TO,
      evictAbove: maxSize * EVICT_ABOVE,
      cap: maxSize,
      grace: 0,
      tempGrace: FOREIGN_TEMP_GRACE_MS,
      onRemoved,
      background: true,
    }
    const ifFree = async (pass: (lock: Lock) => Promise<boolean>): Promise<unknown> => {
      await this.makeWay?.()
      return ifUnlocked(writer, BACKGROUND_MAINTENANCE_LOCK, lock =>
        pass(lock).finally(() => (this.#overSince = undefined)),
      )
    }
    return (this.#trimming ??= new Pruning(writer, this.extension, policy)
      .run(ifFree)
      .catch((error: Error) => process.emitWarning(error))
      .finally(() => (this.#trimming = undefined)))
  }
}
