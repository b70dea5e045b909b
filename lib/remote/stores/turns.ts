import { abortable } from '../../base/wait'

/** Runs the work for one key one piece at a time, within this process. */
export class Turns {
  readonly #last = new Map<string, Promise<unknown>>()

  take<T>(key: string, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    const before = this.#last.get(key) ?? Promise.resolve()
    const result = abortable(signal, () => before).then(work)
    const finished = Promise.allSettled([before, result]).then(() => {
      if (this.#last.get(key) === finished) this.#last.delete(key)
    })
    this.#last.set(key, finished)
    return result
  }
}
