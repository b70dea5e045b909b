import { AsyncResource } from 'node:async_hooks'
import { Fifo } from './fifo'
import { onAbort } from './wait'

/** Enough calls to keep a disk or a network busy. Each that runs costs about 10 KiB. */
const AT_ONCE = 256

/** Keeps its caller's async context, for the listeners that its work calls. */
class Waiter<T> extends AsyncResource {
  constructor(
    readonly work: () => Promise<T>,
    readonly resolve: (result: Promise<T>) => void,
    /** Ends the watch on the signal. False if the call has given up. */
    readonly isWanted: (() => boolean) | undefined,
  ) {
    super('hashkeep.queued')
  }
}

/**
 * Lets a bounded number of calls run, and the others wait in order. One that has room starts at once, and one that
 * waits costs a few hundred bytes; `p-limit` gives neither. Work must not wait for other work behind the same gate.
 */
export class Gate {
  #running = 0
  readonly #waiting = new Fifo<Waiter<unknown>>()

  get isFull(): boolean {
    return this.#running === AT_ONCE
  }

  /** `work` must not throw, other than by rejecting. */
  run<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    if (this.isFull) return signal ? this.#waitUnlessAborted(work, signal) : this.#wait(work, undefined)
    this.#running++
    return this.#start(work)
  }

  /** Resolves once all that is waiting now has begun. */
  async drained(): Promise<void> {
    if (this.isFull) await this.run(async () => {})
  }

  #wait<T>(work: () => Promise<T>, isWanted: (() => boolean) | undefined): Promise<T> {
    return new Promise<T>(resolve => this.#waiting.push(new Waiter(work, resolve, isWanted) as Waiter<unknown>))
  }

  #waitUnlessAborted<T>(work: () => Promise<T>, signal: AbortSignal): Promise<T> {
    return new Promise((resolve, reject) => {
      const stopWatching = onAbort(signal, reject)
      const isWanted = (): boolean => {
        stopWatching()
        return !signal.aborted
      }
      this.#wait(work, isWanted).then(resolve, reject)
    })
  }

  #start<T>(work: () => Promise<T>): Promise<T> {
    return work().then(this.#pass, this.#fail)
  }

  readonly #pass = <T>(result: T): T => {
    let next = this.#waiting.shift()
    while (next?.isWanted?.() === false) next = this.#waiting.shift()
    if (next) next.resolve(next.runInAsyncScope(this.#start, this, next.work))
    else this.#running--
    return result
  }

  readonly #fail = (error: unknown): never => {
    throw this.#pass(error)
  }
}

/** For a call that is no async function, whose frame would more than double its cost in the queue. */
export function rejecting<T>(call: () => Promise<T>): Promise<T> {
  try {
    return call()
  } catch (error) {
    return Promise.reject(error)
  }
}
