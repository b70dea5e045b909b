import { type Hash, createHash, hash } from 'node:crypto'
import { constants } from 'node:fs'
import { allocate } from '../base/allocate'
import { bestEffort, writeAt } from '../files/files'
import { ioFor, pooledIo } from '../files/io'
import { CHUNKS_UNDER_WAY, CHUNK_BYTES, LongFile, fileChunks } from '../files/long-file'
import { newTempPath, openTempFile, removeTempFile } from '../files/temp'
import { type Writer, fillFile, giveFile } from '../files/writer'
import type { Digest } from './digest'

const EMPTY = Buffer.alloc(0)

/**
 * Takes in content, hashes it, and ends as a temp file. It works on its own copy of the bytes, so what it hashed is
 * what it wrote, whatever the caller does with its buffers. It holds a few chunks at most: one fills while the others are written.
 */
export class Spool {
  size = 0
  #filling: Buffer = EMPTY
  #filled = 0
  /** Oldest first. Each gives its buffer back. */
  readonly #writing: Promise<Buffer>[] = []
  #path: string | undefined
  #file: LongFile | undefined
  readonly #hashers = new Map<string, Hash>()

  /** `algorithms` are hashed on the way in. Any other costs a second pass. */
  constructor(
    private readonly writer: Writer,
    private readonly algorithms: readonly string[],
    private readonly tempPrefix: string,
  ) {}

  /** One call at a time. */
  async write(bytes: Buffer, signal?: AbortSignal): Promise<void> {
    for (let offset = 0; offset < bytes.length;) {
      if (this.#filled === CHUNK_BYTES) await this.#spill()
      signal?.throwIfAborted()
      this.#makeRoom(bytes.length - offset)
      const copied = bytes.copy(this.#filling, this.#filled, offset)
      this.#filled += copied
      this.size += copied
      offset += copied
    }
  }

  #makeRoom(more: number): void {
    const wanted = this.#file ? CHUNK_BYTES : Math.min(this.#filled + more, CHUNK_BYTES)
    if (wanted <= this.#filling.length) return
    const larger = allocate(Math.min(Math.max(wanted, this.#filling.length * 2), CHUNK_BYTES))
    if (this.#filled > 0) this.#filling.copy(larger, 0, 0, this.#filled)
    this.#filling = larger
  }

  #newPath(): string {
    return (this.#path = newTempPath(this.writer.root, this.tempPrefix))
  }

  async #open(): Promise<LongFile> {
    const path = this.#newPath()
    this.#file = new LongFile(path, constants.O_RDWR, await openTempFile(this.writer, path))
    await this.#file.use(fd => giveFile(this.writer, fd))
    for (const algorithm of this.algorithms) this.#hashers.set(algorithm, createHash(algorithm))
    return this.#file
  }

  async #spill(): Promise<void> {
    const file = this.#file ?? (await this.#open())
    const buffer = this.#filling
    const chunk = buffer.subarray(0, this.#filled)
    const position = this.size - this.#filled
    const writing = file.use(fd => writeAt(fd, position, chunk)).then(() => buffer)
    // A failure is reported by a later spill, or by `end`.
    writing.catch(() => {})
    this.#writing.push(writing)
    for (const hasher of this.#hashers.values()) hasher.update(chunk)
    this.#filling = this.#writing.length < CHUNKS_UNDER_WAY ? EMPTY : await (this.#writing.shift() as Promise<Buffer>)
    this.#filled = 0
  }

  /** Ends the input, and gives one digest for each of `algorithms`, which must differ. */
  async end(algorithms: readonly string[]): Promise<Digest[]> {
    if (!this.#file) return algorithms.map(algorithm => ({ algorithm, hex: hash(algorithm, this.#held()) }))
    await this.#spill()
    await Promise.all(this.#writing)
    const digests = []
    for (const algorithm of algorithms) {
      const hasher = this.#hashers.get(algorithm) ?? (await this.#hashAgain(this.#file, algorithm))
      digests.push({ algorithm, hex: hasher.digest('hex') })
    }
    return digests
  }

  async #hashAgain(file: LongFile, algorithm: string): Promise<Hash> {
    const hasher = createHash(algorithm)
    for await (const chunk of fileChunks(file, 0, this.size)) hasher.update(chunk)
    return hasher
  }

  #held(): Buffer {
    return this.#filled === this.#filling.length ? this.#filling : this.#filling.subarray(0, this.#filled)
  }

  /** After `end`: the complete, closed temp file, which is the caller's to move or remove. */
  async toFile(): Promise<string> {
    if (this.#file) {
      if (this.writer.durable) await this.#file.use(fd => pooledIo.fsync(fd))
      await this.#file.close()
      return this.#file.path
    }
    const path = this.#newPath()
    await fillFile(this.writer, await openTempFile(this.writer, path), this.#held())
    return path
  }

  async discard(): Promise<void> {
    await bestEffort(() => this.#file?.close())
    if (this.#path) await removeTempFile(this.#path, ioFor(this.size))
  }
}
