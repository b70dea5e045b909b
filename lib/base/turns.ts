import pLimit = require('p-limit')
import { abortable } from './wait'

/**
 * Waits for a place in `line`, and gives what frees it. The caller's work is not run by the limiter, where it would
 * take on the async context of whoever was ahead.
 */
export async function placeIn(line: pLimit.Limit, signal?: AbortSignal): Promise<() => void> {
  const place = new Promise<() => void>(enter => void line(() => new Promise<void>(leave => enter(leave))))
  try {
    return await abortable(signal, () => place)
  } catch (error) {
    void place.then(leave => leave())
    throw error
  }
}

/** Runs the work for one key one piece at a time, in the order of the calls, within this thread. */
export class Turns {
  readonly #lines = new Map<string, { limit: pLimit.Limit; callers: number }>()

  async take<T>(key: string, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    const line = this.#lines.get(key) ?? { limit: pLimit(1), callers: 0 }
    this.#lines.set(key, line)
    line.callers++
    let leave: (() => void) | undefined
    try {
      leave = await placeIn(line.limit, signal)
      return await work()
    } finally {
      leave?.()
      if (--line.callers === 0) this.#lines.delete(key)
    }
  }
}
