// Turns whatever a caller gave as data into bytes.
import { isAnyArrayBuffer } from 'node:util/types'
import { type Awaitable, isPromise } from '../awaitable'
import { codedError, describe, kindOf, prematureClose } from '../errors'
import { KiB } from '../units'
import { abortable } from '../wait'

/** Text is stored as UTF-8. */
export type Bytes = string | ArrayBufferView | ArrayBufferLike

/** Bytes, or a Node stream, web stream or other async iterable of them. */
export type Data = Bytes | AsyncIterable<Bytes>

/** Takes one chunk, which it may use until its result has settled. */
export type Sink = (chunk: Buffer) => Awaitable<void>

/** A source of this package's own, which passes its chunks to a sink with no iterator between, and ends at an abort. */
export class Feed {
  constructor(readonly into: (sink: Sink) => Promise<void>) {}

  /** The same chunks, each replaced by what `change` gives for it. */
  map(change: (chunk: Buffer) => Buffer): Feed {
    return new Feed(sink => this.into(chunk => sink(change(chunk))))
  }
}

interface MaybeNodeStream {
  on?(event: 'error', listener: (error: unknown) => void): unknown
  destroy?(): unknown
  destroyed?: boolean
  emittedEnd?: boolean
}

export function isStreamed(data: unknown): data is AsyncIterable<Bytes> {
  return typeof (data as Partial<AsyncIterable<unknown>> | undefined)?.[Symbol.asyncIterator] === 'function'
}

export function checkData(data: unknown): Data {
  return isStreamed(data) ? data : toBuffer(data)
}

export function toBuffer(data: unknown, encoding?: BufferEncoding): Buffer {
  if (Buffer.isBuffer(data)) return data
  if (typeof data === 'string') return Buffer.from(data, encoding)
  if (ArrayBuffer.isView(data)) return Buffer.from(data.buffer, data.byteOffset, data.byteLength)
  if (isAnyArrayBuffer(data)) return Buffer.from(data)
  const message = `Data must be a string, bytes or, where a call takes one, a stream, not ${describe(data)}`
  throw codedError('EBADDATA', message + adviceFor(data))
}

function adviceFor(data: unknown): string {
  if (isPromise(data)) return '. Await it first'
  if (isStreamed(data)) return '. Pipe it to put.stream()'
  const isJson = /^(Object|Array|Number|Boolean|Date|Map|Set)$/.test(kindOf(data as object))
  return isJson ? '. To cache such a value, use openCache(dir).json()' : ''
}

/** A put that starts at once has copied this much before it returns, and callers may rely on that. */
const COPIED_AT_ONCE = 512 * KiB

/** For a put that must wait: what the bytes are now. Text cannot change, so it is not converted yet. */
export function snapshotData(data: Bytes): Bytes {
  if (typeof data === 'string') return data
  const bytes = toBuffer(data)
  return bytes.length > COPIED_AT_ONCE ? bytes : Buffer.from(bytes)
}

/** For a stream that will be read later: keeps an early error from crashing the process. Reading it reports the error. */
export function holdErrors(data: unknown): void {
  if (isStreamed(data)) (data as MaybeNodeStream).on?.('error', () => {})
}

/** Frees a source that will not be read, or not to its end. Its later errors have nobody to go to. */
export function abandon(data: unknown, iterator?: AsyncIterator<unknown>): void {
  if (!isStreamed(data)) return
  holdErrors(data)
  ;(data as MaybeNodeStream).destroy?.()
  // Not awaited: a stalled source would never answer.
  void (async () => (iterator ?? data[Symbol.asyncIterator]()).return?.())().catch(() => {})
}

/** Passes each chunk to `consume`. A stalled source cannot outlast the signal, and a failed one cannot seem to end. */
export async function drain(
  source: AsyncIterable<Bytes>,
  consume: (chunk: Buffer) => unknown,
  signal?: AbortSignal,
): Promise<void> {
  // A Minipass stream can emit an error between two reads, emit one and then end normally, or drop its buffer and seem to end.
  const errors: unknown[] = []
  const stream = source as MaybeNodeStream
  stream.on?.('error', error => errors.push(error))
  const iterator = source[Symbol.asyncIterator]()
  try {
    for (;;) {
      if (stream.destroyed && stream.emittedEnd === false) throw errors[0] ?? prematureClose()
      const next = await abortable(signal, () => iterator.next())
      if (errors.length > 0) throw errors[0]
      if (next.done) return
      await consume(toBuffer(next.value))
    }
  } catch (error) {
    abandon(source, iterator)
    throw error
  }
}

/** The source's chunks, for a reader that pulls them. A stalled source cannot outlast the signal. */
export async function* chunksOf<Chunk>(source: AsyncIterable<Chunk>, signal?: AbortSignal): AsyncGenerator<Chunk> {
  const iterator = source[Symbol.asyncIterator]()
  const next = (): Promise<IteratorResult<Chunk>> => abortable(signal, async () => iterator.next())
  let step: IteratorResult<Chunk> | undefined
  try {
    while (!(step = await next()).done) yield step.value
  } finally {
    if (!step?.done) abandon(source, iterator)
  }
}

/** `what` names the source if it is longer than `limit`. */
export async function collect(source: AsyncIterable<Bytes>, limit = Infinity, what = 'The data'): Promise<Buffer> {
  const chunks: Buffer[] = []
  let size = 0
  await drain(source, chunk => {
    if ((size += chunk.length) > limit)
      throw codedError('ETOOLARGE', `${what} is longer than ${limit} bytes`, { limit })
    chunks.push(chunk)
  })
  return Buffer.concat(chunks, size)
}
