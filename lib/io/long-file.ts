import { KiB } from '../units'
import { type Awaitable, orElse } from './awaitable'
import { closeFile, markBusy, markIdle, openFile } from './descriptors'
import { pooledIo } from './io'

/** Large enough to hide the pool's hop, and small enough to hash in under a millisecond. */
export const CHUNK_BYTES = 512 * KiB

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
  constructor(
    readonly path: string,
    private readonly flags: number | string,
    fd?: number,
  ) {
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
      if (fd !== undefined)
        await orElse(
          () => closeFile(fd, pooledIo),
          error => (this.#closeError = error),
        )
    })
  }
}

/** Reads `start..end`, one chunk ahead of the consumer. With `into`, the chunks are views of it. */
export async function* fileChunks(file: LongFile, start: number, end: number, into?: Buffer): AsyncGenerator<Buffer> {
  const read = (position: number): Promise<Buffer> => {
    const length = Math.min(CHUNK_BYTES, end - position)
    const chunk = into ? into.subarray(position, position + length) : Buffer.allocUnsafeSlow(length)
    const reading = file.use(async fd => chunk.subarray(0, await pooledIo.read(fd, chunk, 0, length, position)))
    // It fails at the `await` below, or not at all if the consumer has left.
    reading.catch(() => {})
    return reading
  }
  try {
    for (let position = start, next = start < end ? read(start) : undefined; next;) {
      const chunk: Buffer = await next
      position += chunk.length
      next = chunk.length > 0 && position < end ? read(position) : undefined
      if (chunk.length > 0) yield chunk
    }
  } finally {
    await file.close()
  }
}
