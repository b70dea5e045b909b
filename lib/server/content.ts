// Requests for `content-v2/…` and `packs-v1/…`.
import { pipeline } from 'node:stream/promises'
import { unless } from '../base/awaitable'
import { hasCode } from '../base/errors'
import { MINUTE } from '../base/units'
import { checkLimit } from '../content/checks'
import type { Digest } from '../content/digest'
import { MAX_PACKED_BYTES } from '../content/packs'
import { PACK, blobName } from '../content/path'
import { type Pins, withPins } from '../content/pins'
import { storeContent } from '../content/publish'
import { blobChunks, findBlob, openBlob } from '../content/read'
import { eraseContent } from '../entries/remove'
import { collect } from '../streams/source'
import { type Exchange, Refusal, bodyOf, need, notFound, startBody, uploadLimit } from './exchange'
import { PackShelf } from './packs'

/** How long uploaded content waits for the record that needs it. */
const AWAIT_RECORD_MS = 10 * MINUTE

export class ContentRoutes {
  readonly #awaitingRecord = new Map<string, { pins: Pins; timer: NodeJS.Timeout }>()
  /** Large blobs that failed their check on the way out. Until its file is replaced, each counts as missing, so that a client sends it again. */
  readonly #corruptInodes = new Map<string, number | undefined>()

  constructor(readonly packs: PackShelf) {}

  async handle(exchange: Exchange, digest: Digest): Promise<void> {
    const { method } = exchange.request
    if (method === 'PUT') return this.#put(exchange, digest)
    if (method !== 'DELETE') return this.#get(exchange, digest)
    need(exchange, 'write')
    if (exchange.rights.prefix)
      throw new Refusal(403, 'Content is shared, so a channel with a prefix may not delete it')
    await exchange.shared.write(() => eraseContent(exchange.shared.root, [digest]))
    await this.release([digest])
    exchange.response.writeHead(204).end()
  }

  async #get(exchange: Exchange, digest: Digest): Promise<void> {
    const { shared, request, response } = exchange
    // Writers ask what they need not upload.
    if (request.method === 'GET' || !exchange.rights.write) need(exchange, 'read')
    if (digest.algorithm === PACK) return this.#getPack(exchange, digest)
    const inode = async (): Promise<number | undefined> => (await findBlob(shared.root, [digest]))?.stat.ino
    const corruptInode = this.#corruptInodes.get(blobName(digest))
    const blob =
      (corruptInode === undefined || corruptInode !== (await inode())) &&
      (await unless(['ENOENT', 'EINTEGRITY'], () => openBlob(shared.root, [digest], shared.access)))
    if (!blob) throw notFound()
    try {
      const range = startBody(exchange, blob.size)
      if (request.method === 'HEAD') response.end()
      else if (blob.bytes) response.end(blob.bytes.subarray(range.start, range.end))
      else await pipeline(blobChunks(blob, range), response)
    } catch (error) {
      if (hasCode(error, 'EINTEGRITY')) this.#corruptInodes.set(blobName(digest), await inode())
      throw error
    } finally {
      await blob.file?.close()
    }
  }

  async #getPack(exchange: Exchange, digest: Digest): Promise<void> {
    const { shared, request, response } = exchange
    // A writer that asks is told only of the packs that are kept.
    const bytes = request.method === 'GET' ? await this.packs.read(digest) : undefined
    const size = request.method === 'GET' ? bytes?.length : (await findBlob(shared.root, [digest]))?.stat.size
    if (size === undefined) throw notFound()
    const { start, end } = startBody(exchange, size)
    response.end(bytes?.subarray(start, end))
  }

  async #put(exchange: Exchange, digest: Digest): Promise<void> {
    const { shared, request, response } = exchange
    const name = blobName(digest)
    const limit = uploadLimit(exchange)
    need(exchange, 'write')
    checkLimit(Number(request.headers['content-length'] ?? 0), limit)
    await shared.write(writer =>
      withPins(writer, async pins => {
        await (digest.algorithm === PACK
          ? this.packs.take(
              pins,
              digest,
              await collect(bodyOf(exchange), Math.min(MAX_PACKED_BYTES, limit?.bytes ?? Infinity), 'The pack'),
            )
          : storeContent(pins, bodyOf(exchange), { algorithms: [digest.algorithm], integrity: [digest], limit }))
        const replaced = this.release([digest])
        this.#awaitingRecord.set(name, {
          pins: pins.transfer(),
          timer: setTimeout(() => void this.release([digest]), AWAIT_RECORD_MS).unref(),
        })
        await replaced
      }),
    )
    this.#corruptInodes.delete(name)
    response.writeHead(204).end()
  }

  /** Lets go of uploaded content; of all of it, without `digests`. */
  async release(digests?: readonly Digest[]): Promise<void> {
    await Promise.all(
      (digests?.map(blobName) ?? [...this.#awaitingRecord.keys()]).map(name => {
        const waiting = this.#awaitingRecord.get(name)
        this.#awaitingRecord.delete(name)
        clearTimeout(waiting?.timer)
        return waiting?.pins.release()
      }),
    )
  }
}
