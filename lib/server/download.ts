// Sending bodies in bounded memory. However slow its client is, a download holds one chunk of its own at most: it fills
// one buffer, and waits for the socket to take that before it fills it again.
import type { ServerResponse } from 'node:http'
import { LRUCache } from 'lru-cache'
import { codedError, prematureClose } from '../base/errors'
import { Limiter } from '../base/limiter'
import { MiB } from '../base/units'
import { type OpenBlob, corruptContent } from '../core/content/read'
import { readInto } from '../fs/files'
import { pooledIo } from '../fs/io'
import { CHUNK_BYTES, type LongFile, SPARE_CHUNKS, reusedChunks } from '../fs/long-file'
import { yieldIfDue } from '../fs/pacer'
import { type Exchange, notFound, startBody } from './exchange'
import { Hasher, hashBytes } from '../format/hash'

/** What all downloads together keep of bodies that have no file. */
const MADE_BYTES = 32 * MiB
/** Making a body takes several times its size. */
const MADE_AT_ONCE = 4

/** Resolves once the socket no longer needs the bytes. */
function write(response: ServerResponse, bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) => {
    const onClose = (): void => reject(prematureClose())
    if (response.destroyed) return onClose()
    // Node drops the callback if the socket has just been destroyed.
    response.once('close', onClose).write(bytes, error => {
      response.off('close', onClose)
      if (error) onClose()
      else resolve()
    })
  })
}

/** After a failure the buffer is not used again, since the socket may still refer to it. */
async function withChunk(send: (buffer: Buffer) => Promise<void>): Promise<void> {
  const buffer = SPARE_CHUNKS.borrow()
  await send(buffer)
  SPARE_CHUNKS.giveBack(buffer)
}

/** Sends the bytes asked for. `fill` gives the body's bytes at a position, in the buffer that it is handed. */
async function sendPieces(
  exchange: Exchange,
  size: number,
  fill: (position: number, buffer: Buffer) => Promise<Buffer>,
): Promise<void> {
  const { request, response } = exchange
  const { start, end } = startBody(exchange, size)
  if (request.method !== 'HEAD')
    await withChunk(async buffer => {
      for (let position = start; position < end; position += CHUNK_BYTES) {
        const wanted = buffer.subarray(0, end - position)
        if ((await fill(position, wanted)).length < wanted.length)
          throw codedError('EINTEGRITY', 'An object changed while it was being sent')
        await write(response, wanted)
      }
    })
  response.end()
}

/**
 * Sends the bytes asked for; the caller closes the blob's file. The last byte waits for the check, so wrong content never
 * arrives whole. `onCorrupt` ends before the client sees its body cut, so a client that tries again at once gets a miss.
 */
export async function sendBlob(
  exchange: Exchange,
  blob: OpenBlob,
  headers: Record<string, string>,
  onCorrupt: () => Promise<unknown>,
): Promise<void> {
  const { request, response } = exchange
  const { start, end } = startBody(exchange, blob.size, headers)
  if (request.method === 'HEAD' || blob.bytes) return void response.end(blob.bytes?.subarray(start, end))
  const hasher = new Hasher(blob.digest.algorithm)
  const last = Buffer.alloc(1)
  let position = 0
  await withChunk(async buffer => {
    for await (const chunk of reusedChunks(blob.file, buffer)) {
      // The chunks of many downloads can arrive in one turn.
      await yieldIfDue()
      hasher.update(chunk)
      const lastAt = end - 1 - position
      const wanted = chunk.subarray(Math.max(0, start - position), Math.max(0, lastAt))
      if (lastAt >= 0 && lastAt < chunk.length) last[0] = chunk[lastAt]
      position += chunk.length
      if (wanted.length > 0) await write(response, wanted)
      else if (response.destroyed) throw prematureClose()
    }
  })
  const hex = hasher.hex()
  if (position === blob.size && hex === blob.digest.hex) return void response.end(last)
  await onCorrupt()
  throw corruptContent(blob.digest, blob.path, hex)
}

/** Sends a file as it is, unchecked, and closes it. */
export async function sendFile(exchange: Exchange, file: LongFile, size: number): Promise<void> {
  try {
    await sendPieces(exchange, size, async (position, buffer) =>
      file.use(fd => readInto(fd, position, buffer, pooledIo)),
    )
  } finally {
    await file.close()
  }
}

/** By download. One that is larger than the limit pushes out all others. */
const madeBodies = new LRUCache<MadeBody, Buffer>({
  maxSize: MADE_BYTES,
  sizeCalculation: ({ length }) => Math.min(length + 1, MADE_BYTES),
})
const making = new Limiter(MADE_AT_ONCE)

/** A body that has no file. Those whose clients have waited longest are dropped, and made again if they go on. */
class MadeBody {
  #hash: string | undefined

  constructor(private readonly make: () => Promise<Buffer | undefined>) {}

  /** Runs `use` on the bytes, which it must not keep. `undefined` if they are gone, or no longer the same. */
  async with<T>(use: (bytes: Buffer) => T): Promise<T | undefined> {
    const kept = madeBodies.get(this)
    if (kept) return use(kept)
    return making.run(async () => {
      const made = await this.make()
      if (!made) return undefined
      const hash = hashBytes('sha256', made)
      if (hash !== (this.#hash ??= hash)) return undefined
      // A view, such as a pack's member, would keep all that it is a part of alive.
      madeBodies.set(this, made.buffer.byteLength > made.length ? Buffer.from(made) : made)
      return use(made)
    })
  }
}

/** Sends what `make` gives, or 404 for `undefined`. It may be called again for a client that has stalled. */
export async function sendMade(exchange: Exchange, make: () => Promise<Buffer | undefined>): Promise<void> {
  const body = new MadeBody(make)
  try {
    const size = await body.with(bytes => bytes.length)
    if (size === undefined) throw notFound()
    await sendPieces(exchange, size, async (position, buffer) =>
      buffer.subarray(0, (await body.with(bytes => bytes.copy(buffer, 0, position))) ?? 0),
    )
  } finally {
    madeBodies.delete(body)
  }
}
