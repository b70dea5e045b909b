import { Fifo } from './fifo'
import { onAbort } from './wait'

/** Enough calls to keep a disk or a network busy. Each that runs costs about 10 KiB. */
const AT_ONCE = 256

/**
 * Lets a bounded number of calls run, and the others wait in order. One that has room starts at once, and one that
 * waits costs a few hundred bytes; `p-limit` gives neither. Work must not wait for other work behind the same gate.
 */
export class Gate {
  #running = 0
  /** Each starts its call, or returns false if that has given up. */
  readonly #waiting = new Fifo<() => boolean | void>()

  get isFull(): boolean {
    return this.#running === AT_ONCE
  }

  run<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    if (this.isFull) return this.#turn(signal).then(() => this.#start(work))
    this.#running++
    return this.#start(work)
  }

  #turn(signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!signal) return this.#waiting.push(resolve)
      const stopWatching = onAbort(signal, reject)
      this.#waiting.push(() => {
        stopWatching()
        return !signal.aborted && resolve()
      })
    })
  }

  async #start<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work()
    } finally {
      let next = this.#waiting.shift()
      while (next?.() === false) next = this.#waiting.shift()
      if (!next) this.#running--
    }
  }
}
