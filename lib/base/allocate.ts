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
