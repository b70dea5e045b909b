// Writing objects to a Keyv, and deleting the chunks that a failed write leaves.
import { randomBytes } from 'node:crypto'
import { mapAll, writeBehind } from '../../../base/concurrency'
import { parseJson } from '../../../base/json'
import { KeyedLimiter } from '../../../base/limiter'
import { HOUR, MINUTE, SECOND } from '../../../base/units'
import type { ByteStream, StorePutOptions } from '../../store'
import { blocks, checkedBody, chunkGone } from '../bytes'
import * as format from './format'
import type { KeyvValues } from './values'

/** A writer that has not renewed its note for this long is taken for dead. It also covers clocks that disagree. */
const ABANDONED_AFTER = HOUR

interface Note extends format.ChunkSet {
  /** The key of the head that may refer to these chunks. */
  key: string
  time: number
}

/**
 * Keyv has no transactions, and some backends cannot list. So chunks are noted under one well-known key while no head
 * may refer to them: before they are written, and before their head is replaced or deleted. If the process dies then,
 * a later writer finds the note. Two processes can lose each other's notes, which matters only if one also dies.
 */
class LooseChunks {
  readonly #limiter = new KeyedLimiter()

  constructor(private readonly values: KeyvValues) {}

  /** Adds or renews a note. `chunks.count` may be more than were written. */
  note(key: string, chunks: format.ChunkSet, signal?: AbortSignal): Promise<void> {
    return this.#replace(chunks.id, [{ ...chunks, key, time: Date.now() }], signal)
  }

  /** Deletes the chunks unless their head refers to them, and then the note. */
  async settle(key: string, chunks: format.ChunkSet, signal?: AbortSignal): Promise<void> {
    const head = await format.readOldHead(this.values, key, signal)
    if (head?.chunks?.id !== chunks.id) {
      await writeBehind(format.chunkKeys(chunks), format.VALUES_UNDER_WAY, chunk => this.values.delete(chunk, signal))
    }
    await this.#replace(chunks.id, [], signal)
  }

  /** Changes the head that refers to `chunks`, if it has any. If `change` fails, the note stays for a later writer. */
  async whileNoted<T>(
    key: string,
    chunks: format.ChunkSet | undefined,
    signal: AbortSignal | undefined,
    change: () => Promise<T>,
  ): Promise<T> {
    if (!chunks) return change()
    await this.note(key, chunks, signal)
    const result = await change()
    await this.settle(key, chunks, signal)
    return result
  }

  async settleAbandoned(signal?: AbortSignal): Promise<void> {
    for (const note of await this.#read(signal)) {
      if (Date.now() - note.time > ABANDONED_AFTER) await this.settle(note.key, note, signal)
    }
  }

  async #read(signal?: AbortSignal): Promise<Note[]> {
    const notes = parseJson((await this.values.get(format.LOOSE_KEY, signal)) ?? '[]')
    return Array.isArray(notes) ? (notes.filter(format.isChunkSet) as Note[]) : []
  }

  #replace(id: string, replacement: Note[], signal?: AbortSignal): Promise<void> {
    return this.#limiter.run(format.LOOSE_KEY, signal, async () => {
      const notes = [...(await this.#read(signal)).filter(note => note.id !== id), ...replacement]
      if (notes.length === 0) await this.values.delete(format.LOOSE_KEY, signal)
      else await this.values.set(format.LOOSE_KEY, JSON.stringify(notes), undefined, signal)
    })
  }
}

/** A put notes this many chunks ahead of those it has written, and renews its note at least this often. */
const CHUNKS_PER_NOTE = 64
const RENEW_NOTE_AFTER = 5 * MINUTE
/** Clearing up cannot use the caller's signal, which may be why the put failed. */
const CLEAN_UP_LIMIT = 30 * SECOND
/** A longer life means writing every chunk again, so `retain` adds this share, and the next calls need not. */
const RETAIN_MARGIN = 0.1

/** The calls of a Keyv store that write. Chunks go first and the head last, so a reader sees all or nothing. */
export class KeyvWriter {
  readonly #loose: LooseChunks
  readonly #limiter = new KeyedLimiter()

  constructor(private readonly values: KeyvValues) {
    this.#loose = new LooseChunks(values)
  }

  async put(name: string, body: Uint8Array | ByteStream, options: StorePutOptions): Promise<void> {
    const { signal } = options
    const key = format.headKey(name)
    const checked = checkedBody(body, options)
    // Chunks get their expiry as they are written, so it is settled first.
    const old = options.keepLonger ? await format.readOldHead(this.values, key, signal) : undefined
    const expires = format.isLive(old) && format.outlives(old.expires, options.expires) ? old.expires : options.expires
    const head: format.KeyvHead = { name, size: 0, modified: 0, expires }
    const chunks = { id: randomBytes(12).toString('hex'), count: 0 }
    const renewNote = this.#noteKeeper(name, chunks, signal)

    const writeBlock = async (block: Buffer, index: number) => {
      head.size += block.length
      if (index === 0 && block.length < this.values.chunkSize) head.data = block.toString('base64')
      else if (block.length > 0) {
        chunks.count++
        await renewNote()
        await this.values.set(format.chunkKey(chunks.id, index), block.toString('base64'), expires, signal)
      }
    }

    try {
      await writeBehind(blocks(checked, this.values.chunkSize), format.VALUES_UNDER_WAY, writeBlock)
      if (chunks.count > 0) {
        await renewNote()
        head.chunks = chunks
      }
      await this.#limiter.run(key, signal, () => this.#commit(key, head, options))
    } catch (error) {
      if (chunks.count === 0) throw error
      // The first failure is the one to report, and the note leads a later writer to what cannot be removed now.
      const settled = this.#loose.settle(key, chunks, AbortSignal.timeout(CLEAN_UP_LIMIT)).catch(() => {})
      if (!signal?.aborted) await settled
      throw error
    }
    // This also finds out if another process replaced the head at the same moment, unaware of these chunks.
    if (head.chunks) await this.#loose.settle(key, chunks, signal)
  }

  async delete(name: string, signal?: AbortSignal): Promise<void> {
    const key = format.headKey(name)
    await this.#limiter.run(key, signal, async () => {
      await this.#replaceHead(key, await format.readOldHead(this.values, key, signal), undefined, signal)
    })
  }

  async deleteIfExpired(name: string, signal?: AbortSignal): Promise<void> {
    const key = format.headKey(name)
    await this.#limiter.run(key, signal, async () => {
      const head = await format.readOldHead(this.values, key, signal)
      if (!head || format.isLive(head)) return
      const { chunks } = head
      await this.#loose.whileNoted(key, chunks, signal, async () => {
        // Keyv has no conditional delete, so nothing comes between the last look and the delete.
        const latest = chunks ? await format.readOldHead(this.values, key, signal) : head
        if (isSameWrite(head, latest) && !format.isLive(latest)) await this.values.delete(key, signal)
      })
    })
  }

  /** False also if a chunk was evicted or the object expires meanwhile, so that the caller puts it again. */
  async retain(name: string, expires: number | undefined, signal?: AbortSignal): Promise<boolean> {
    const key = format.headKey(name)
    return this.#limiter.run(key, signal, async () => {
      const head = await format.readOldHead(this.values, key, signal)
      if (!format.isLive(head)) return false
      const { chunks } = head
      if (format.outlives(head.expires, expires)) return !chunks || this.#allPresent(chunks, signal)
      const longer = chunks && expires ? Math.ceil(expires + (expires - Date.now()) * RETAIN_MARGIN) : expires
      return this.#loose.whileNoted(key, chunks, signal, async () => {
        if (chunks && !(await this.#extend(chunks, longer, signal))) return false
        // Another process may have replaced the object meanwhile, and its write must not be undone.
        if (!isSameWrite(head, await format.readOldHead(this.values, key, signal))) return false
        await this.values.set(key, JSON.stringify({ ...head, expires: longer }), longer, signal)
        // Once the old life is over, another process may be deleting what it saw expire.
        return format.isLive(head)
      })
    })
  }

  /** Gives a function that resolves once a fresh note covers `chunks`, as they are by then. */
  #noteKeeper(name: string, chunks: format.ChunkSet, signal?: AbortSignal): () => Promise<void> {
    const key = format.headKey(name)
    let noted: { count: number; time: number; written: Promise<void> } | undefined
    return async () => {
      const age = noted ? Date.now() - noted.time : 0
      // After so long a pause, another writer may be about to clear these chunks away.
      if (age > ABANDONED_AFTER / 2) throw chunkGone(this.values.label, name)
      if (!noted || chunks.count > noted.count || age > RENEW_NOTE_AFTER) {
        const count = chunks.count + CHUNKS_PER_NOTE
        const before = noted?.written ?? this.#loose.settleAbandoned(signal)
        const written = before.then(() => this.#loose.note(key, { id: chunks.id, count }, signal))
        noted = { count, time: Date.now(), written }
      }
      await noted.written
    }
  }

  async #commit(key: string, head: format.KeyvHead, { keepLonger, signal }: StorePutOptions): Promise<void> {
    const old = await format.readOldHead(this.values, key, signal)
    if (keepLonger && format.isLive(old) && !format.outlives(head.expires, old.expires)) {
      head.expires = old.expires
      const extended = !head.chunks || (await this.#extend(head.chunks, head.expires, signal))
      if (!extended) throw chunkGone(this.values.label, head.name)
    }
    await this.#replaceHead(key, old, { ...head, modified: Date.now() }, signal)
  }

  async #replaceHead(key: string, old?: format.KeyvHead, head?: format.KeyvHead, signal?: AbortSignal): Promise<void> {
    await this.#loose.whileNoted(key, old?.chunks, signal, () =>
      head ? this.values.set(key, JSON.stringify(head), head.expires, signal) : this.values.delete(key, signal),
    )
    if (old?.chunks) await this.#loose.settleAbandoned(signal)
  }

  async #allPresent(chunks: format.ChunkSet, signal?: AbortSignal): Promise<boolean> {
    const found = await mapAll(format.chunkKeys(chunks), format.VALUES_UNDER_WAY, key => this.values.has(key, signal))
    return found.every(Boolean)
  }

  /** False if a chunk is missing. */
  async #extend(chunks: format.ChunkSet, expires: number | undefined, signal?: AbortSignal): Promise<boolean> {
    let whole = true
    await writeBehind(format.chunkKeys(chunks), format.VALUES_UNDER_WAY, async key => {
      const chunk = whole ? await this.values.get(key, signal) : undefined
      if (chunk === undefined) whole = false
      else await this.values.set(key, chunk, expires, signal)
    })
    return whole
  }
}

function isSameWrite(head: format.KeyvHead, other: format.KeyvHead | undefined): boolean {
  return head.modified === other?.modified && head.data === other.data && head.chunks?.id === other.chunks?.id
}
