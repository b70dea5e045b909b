// Reads a tar stream one member at a time, and refuses one that is cut short, damaged, or names a path outside its root.
import { Readable, pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { Parser, type ReadEntry } from 'tar'
import { codeOf, codedError, messageOf } from '../base/errors'
import { checkRelativePath, tidyPath } from '../entries/manifest'
import { toBuffer } from '../streams/source'

export interface TarMember {
  /** Relative and safe, without `./` or a trailing slash. */
  path: string
  type: 'file' | 'directory' | 'symlink' | 'hardlink' | 'other'
  size: number
  executable: boolean
  linkTarget: string
  /** Readable until the visitor returns. */
  body: AsyncIterable<Buffer>
}

const TYPES: Record<string, TarMember['type']> = {
  File: 'file',
  OldFile: 'file',
  ContiguousFile: 'file',
  Directory: 'directory',
  SymbolicLink: 'symlink',
  Link: 'hardlink',
}

const GZIP_MAGIC = Buffer.from([0x1f, 0x8b])

function badArchive(why: string, cause?: unknown): Error {
  return codedError('EBADARCHIVE', `This is not a whole tar archive: ${why}`, { cause })
}

// Not left to the parser, which inflates a whole chunk at once, however far it expands.
async function* inflated(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const chunks = source[Symbol.asyncIterator]()
  const first = await chunks.next()
  if (first.done) return
  const all = (async function* () {
    yield first.value
    yield* { [Symbol.asyncIterator]: () => chunks }
  })()
  try {
    const isGzip = GZIP_MAGIC.equals(first.value.subarray(0, GZIP_MAGIC.length))
    yield* isGzip ? pipeline(Readable.from(all), createGunzip({ chunkSize: 256 * 1024 }), () => {}) : all
  } catch (error) {
    throw codeOf(error)?.startsWith('Z_') ? badArchive(messageOf(error), error) : error
  } finally {
    await chunks.return?.()
  }
}

/** A header, then that member's chunks, then `null`; and so on. */
async function* parts(
  source: AsyncIterable<Uint8Array>,
  signal?: AbortSignal,
): AsyncGenerator<ReadEntry | Buffer | null> {
  const parser = new Parser({ strict: true, zstd: false })
  const ready: (ReadEntry | Buffer | null)[] = []
  let problem: Error | undefined
  let sawEnd = false
  let sawMember = false
  parser.on('entry', (entry: ReadEntry) => {
    sawMember = true
    ready.push(entry)
    entry.on('data', chunk => ready.push(chunk)).on('end', () => ready.push(null))
  })
  parser.on('nullBlock', () => (sawEnd = true))
  parser.on(
    'ignoredEntry',
    (entry: ReadEntry) => (problem ??= badArchive(`${entry.path} is of a kind that cannot be read`)),
  )
  parser.on('error', (error: Error) => (problem ??= badArchive(error.message, error)))
  for await (const chunk of inflated(source)) {
    signal?.throwIfAborted()
    parser.write(toBuffer(chunk))
    if (problem) throw problem
    yield* ready.splice(0)
  }
  if (!sawEnd) throw badArchive('it ends too early')
  // The parser takes an archive without members for a bad one.
  if (sawMember) parser.end()
  if (problem) throw problem
}

export async function readTar(
  source: AsyncIterable<Uint8Array>,
  visit: (member: TarMember) => unknown,
  signal?: AbortSignal,
): Promise<void> {
  const stream = parts(source, signal)
  let inBody = false
  const nextChunk = async (): Promise<IteratorResult<Buffer>> => {
    const value = inBody ? ((await stream.next()).value as Buffer | null | undefined) : null
    inBody = Boolean(value)
    return value ? { value } : { done: true, value: undefined }
  }
  const body = { [Symbol.asyncIterator]: () => ({ next: nextChunk }) }
  for await (const entry of stream as AsyncIterable<ReadEntry>) {
    const path = tidyPath(entry.path)
    const type = TYPES[entry.type] ?? 'other'
    const linkTarget = type === 'hardlink' ? tidyPath(entry.linkpath ?? '') : (entry.linkpath ?? '')
    inBody = true
    if (path !== '' || type !== 'directory' || entry.path.startsWith('/')) {
      checkRelativePath(path)
      await visit({ path, type, size: entry.size, executable: ((entry.mode ?? 0) & 0o100) !== 0, linkTarget, body })
    }
    while (inBody) await nextChunk()
  }
}
