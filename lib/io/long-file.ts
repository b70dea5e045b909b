import { closeFile, markBusy, markIdle, openFile } from './descriptors'
import { type Awaitable, pooledIo } from './io'

/**
 * A file that stays open between uses, for as long as a stream lasts. It gives up its descriptor when others are
 * waiting for one and opens the path again on the next use, so any number of them may stall.
 */
export class LongFile {
  #fd: number | undefined
  /** Uses and closes run one after another, through this chain. It never rejects. */
  #turn: Promise<unknown> = Promise.resolve()
  #pending = 0
  #closeError: unknown

  /** Takes over `fd`, if given. `flags` are for opening the path again. */
  constructor(readonly path: string, private readonly flags: number | string, fd?: number) {
    this.#fd = fd
    if (fd !== undefined) markIdle(this.#park)
  }

  /** `work` may make file calls and nothing else that waits. */
  use<T>(work: (fd: number) => Awaitable<T>): Promise<T> {
    markBusy(this.#park)
    return this.#inTurn(async () => {
      if (this.#closeError) throw this.#closeError
      this.#fd ??= await openFile(this.path, this.flags)
      return work(this.#fd)
    })
  }

  // With nothing ahead of it a step starts at once, so the pool is at work before the caller goes on to hash.
  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = (this.#pending++ === 0 ? step() : this.#turn.then(step)).finally(() => {
      if (--this.#pending === 0 && this.#fd !== undefined) markIdle(this.#park)
    })
    this.#turn = result.catch(() => {})
    return result
  }

  /** Waits for uses under way. Rejects if any close failed, which is how some file systems report a lost write. */
  async close(): Promise<void> {
    this.#park()
    await this.#turn
    if (this.#closeError) throw this.#closeError
  }

  readonly #park = (): void => {
    markBusy(this.#park)
    void this.#inTurn(async () => {
      const fd = this.#fd
      this.#fd = undefined
      if (fd !== undefined) await closeFile(fd, pooledIo).catch((error: unknown) => (this.#closeError = error))
    })
  }
}
