// Keeps a cache within a size as it is written.
import { Fifo } from '../base/fifo'
import { MINUTE } from '../base/units'
import { abortable } from '../base/wait'
import { MAINTENANCE_LOCK } from '../content/pins'
import { folderSizeLike } from '../files/files'
import { type Writer, writerFor } from '../files/writer'
import { type Lock, ifUnlocked, waitOut } from '../locks/lock'
import { type PrunePolicy, Pruning } from './prune'
import { ENTRY_OVERHEAD, addToCounter, readCounter, startCounter } from './size-counter'

// As shares of the cap. A scan costs the same whatever it frees, so each trim frees enough to pay for it.
const TRIM_TO = 0.75
/** If removing garbage alone gets below this, no entry is evicted. */
const EVICT_ABOVE = 0.95
/** Above this, writers wait for the trim. The rest of the promised 25% is for writes under way. */
const WAIT_ABOVE = 1.1
const IN_FLIGHT = 0.05
/** Other programs add to the cache without counting, so it is measured again this often while it is written. */
const REMEASURE_MS = 10 * MINUTE
const FOREIGN_TEMP_GRACE_MS = 5 * MINUTE
/** A writer waits for this many trims at most: others may be refilling the cache, or it may be unable to shrink. */
const WAITS = 3

export class Trimmer {
  #trimming: Promise<void> | undefined
  #inFlight = 0
  #folderSize: number | undefined
  readonly #waiting = new Fifo<{ cost: number; start: () => void }>()

  constructor(
    private readonly root: string,
    private readonly umask: number | undefined,
    private readonly maxSize: number,
    private readonly onRemoved: PrunePolicy['onRemoved'],
  ) {}

  /** Bounds the bytes that this process has on disk but not yet counted. `write` must not wait for another write. */
  async admit<T>(size: number, write: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const turn = { cost: size + ENTRY_OVERHEAD, start: () => {} }
    const admitted = new Promise<void>(resolve => (turn.start = resolve))
    this.#waiting.push(turn)
    this.#admitWaiting()
    try {
      await abortable(signal, () => admitted)
      return await write()
    } finally {
      // One that gave up waiting still passes through its turn.
      void admitted.then(() => {
        this.#inFlight -= turn.cost
        this.#admitWaiting()
      })
    }
  }

  /** Strictly in order, or small writes would keep a large one out for ever. */
  #admitWaiting(): void {
    for (let next = this.#waiting.first; next; next = this.#waiting.first) {
      if (this.#inFlight > 0 && this.#inFlight + next.cost > this.maxSize * IN_FLIGHT) return
      this.#inFlight += next.cost
      this.#waiting.shift()?.start()
    }
  }

  /** Counts a finished write and trims if that is due. The write has succeeded, so a failure here is only a warning. */
  async wrote({ grown, newFolders }: Writer): Promise<void> {
    try {
      this.#folderSize ??= await folderSizeLike(this.root)
      const counter = await addToCounter(this.root, grown + newFolders * this.#folderSize)
      if (!counter) await startCounter(writerFor(this.root, { umask: this.umask }))
      let estimate = counter?.estimate ?? 0
      if (!counter || estimate > this.maxSize || Math.abs(Date.now() - counter.measuredAt) > REMEASURE_MS)
        void this.#trim()
      for (let waits = 0; estimate > this.maxSize * WAIT_ABOVE && waits < WAITS; waits++) {
        await this.#trim()
        await waitOut(this.root, MAINTENANCE_LOCK)
        estimate = (await readCounter(this.root)) ?? 0
      }
    } catch (error) {
      process.emitWarning(error as Error)
    }
  }

  /** Waits for the trim under way, and runs one more if writes have overtaken it. */
  async settle(): Promise<void> {
    if (!this.#trimming) return
    await this.#trimming
    if (((await readCounter(this.root)) ?? 0) > this.maxSize) await this.#trim()
  }

  /** Does nothing if another process is cleaning. Never rejects. */
  #trim(): Promise<void> {
    const { maxSize, onRemoved } = this
    const writer = writerFor(this.root, { umask: this.umask })
    const policy = {
      maxSize: maxSize * TRIM_TO,
      evictAbove: maxSize * EVICT_ABOVE,
      grace: 0,
      tempGrace: FOREIGN_TEMP_GRACE_MS,
      onRemoved,
    }
    const ifFree = (pass: (lock: Lock) => Promise<boolean>): Promise<unknown> =>
      ifUnlocked(writer, MAINTENANCE_LOCK, pass)
    return (this.#trimming ??= new Pruning(writer, policy)
      .run(ifFree)
      .catch((error: Error) => process.emitWarning(error))
      .finally(() => (this.#trimming = undefined)))
  }
}
