import { markAsUntransferable } from 'node:worker_threads'
import { KiB } from './units'

/** Node's own pool is so small that making its slabs costs more than reading a small value. */
const SLAB_BYTES = 32 * KiB
const POOLED_BYTES = SLAB_BYTES / 8
const ALIGNMENT = 8

let slab = Buffer.alloc(0)
let used = 0

/** `Buffer.allocUnsafe`, with a larger pool. */
export function allocate(size: number): Buffer {
  if (size > POOLED_BYTES) return Buffer.allocUnsafeSlow(size)
  if (used + size > slab.length) {
    slab = Buffer.allocUnsafeSlow(SLAB_BYTES)
    // Like Node's own, so that passing one value to a worker cannot take the others' memory along.
    markAsUntransferable(slab.buffer)
    used = 0
  }
  const start = used
  used += Math.ceil(size / ALIGNMENT) * ALIGNMENT
  return slab.subarray(start, start + size)
}

/** Of each size, so many are kept for the next borrower. */
const SPARES_KEPT = 24

/** Buffers that are used again. Touching new memory costs several times what copying into it does. */
export class SpareBuffers {
  readonly #spare: Buffer[] = []

  constructor(readonly size: number) {}

  borrow(): Buffer {
    return this.#spare.pop() ?? Buffer.allocUnsafeSlow(this.size)
  }

  /** Nothing may still read or write it. A buffer of another size is ignored. */
  giveBack(buffer: Buffer): void {
    if (buffer.length === this.size && this.#spare.length < SPARES_KEPT) this.#spare.push(buffer)
  }
}
