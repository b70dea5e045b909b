import { pipeline } from 'node:stream/promises'
import { createGzip } from 'node:zlib'
import { unless } from '../../base/awaitable'
import { FILE_CONCURRENCY, forEach } from '../../base/concurrency'
import { codedError, describe } from '../../base/errors'
import { listingLimit } from '../../base/listing-limit'
import type { LongCallOptions } from '../../base/progress'
import { chunksOf, holdErrors, isStreamed } from '../../base/streams/source'
import { optionalSize, type Size } from '../../base/units'
import { LinkedAbort } from '../../base/wait'
import { Pins } from '../../core/content/pins'
import { archiveChunks, unpackArchive } from '../../folders/archives/archive'
import { leftOutKeeper } from '../../folders/trees/attributes'
import { keepingLife } from '../../folders/trees/hash-url'
import { presentContent } from '../../folders/trees/hold'
import { UNUSABLE_MANIFEST } from '../../folders/trees/manifest'
import { formatIntegrity } from '../../format/digest'
import { type IndexRecord, isNewer } from '../../format/record'
import { isCopyable, keepVariants } from '../../format/variants'
import { pathChunks } from '../../fs/file-source'
import { io } from '../../fs/io'
import { replaceFile } from '../../fs/output-file'
import { userPath } from '../../fs/paths'
import { runCall } from '../calls/call'
import type { Keyspace } from '../keyspace'
import type { KeyFilter } from '../types'
import { localRecords, recordTest } from '../values/query'

export interface ExportOptions extends KeyFilter, LongCallOptions {}

export interface ImportOptions extends LongCallOptions {
  /** The most that the archive may unpack to. Default: 1 GiB, and 200 bytes for each byte of the archive. */
  maxUnpackedSize?: Size
}

export interface ArchiveReport {
  /** Entries written to the archive, or taken from it. */
  entries: number
  /** Entries left out: on export those that had lost their content or are trees that it cannot read, on import those for which the cache has a value as new. */
  skipped: number
}

/** For a record whose digest can name no file, or whose manifest cannot be used. */
const ODD_RECORD = ['EISDIR', 'ENAMETOOLONG', ...UNUSABLE_MANIFEST]

/** Writes to a path, in one step and gzipped if its name says so, or to a stream, which is ended. */
export function exportEntries(
  keyspace: Keyspace,
  dest: string | NodeJS.WritableStream,
  given?: ExportOptions,
): Promise<ArchiveReport> {
  return runCall(keyspace, 'export', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const { signal } = options
    const test = recordTest(keyspace, options, isCopyable)
    const report = { entries: 0, skipped: 0 }

    // The archive's writer remembers each digest, so as to write shared content once.
    const count = listingLimit({ what: 'The export', instead: 'Export it in parts, by prefix or glob' })

    async function* whole(): AsyncGenerator<IndexRecord[]> {
      for await (const records of localRecords(keyspace, test, signal, 'copyable')) {
        count(records.length)
        const pins = new Pins(shared.unsyncedWriter())
        try {
          const isPresent = (record: IndexRecord): unknown =>
            unless(ODD_RECORD, () => presentContent(shared.root, record, shared.settings.readOnly ? undefined : pins))
          const present = []
          for (const listed of records) {
            const record = await shared.confirm(listed, each => each.digests.length === 0 || isPresent(each), test)
            if (record) present.push(await keepVariants(record, isPresent))
          }
          report.entries += present.length
          report.skipped += records.length - present.length
          yield present
        } finally {
          await pins.release()
        }
      }
    }
    const chunks = archiveChunks(shared.root, whole(), options)
    if (typeof (dest as NodeJS.WritableStream)?.write === 'function') {
      await pipeTo(dest as NodeJS.WritableStream, chunks, signal)
    } else {
      const path = userPath(dest, 'The archive')
      const write = (content: AsyncIterable<Buffer>): Promise<void> => replaceFile(path, content, { signal })
      await (/\.t?gz$/i.test(path) ? pipeline(chunks, createGzip(), write) : write(chunks))
    }
    return report
  })
}

/** Adds no entry unless the whole archive is sound. Where the cache has a key too, the newer value stays. */
export function importEntries(
  keyspace: Keyspace,
  source: string | AsyncIterable<Uint8Array>,
  given?: ImportOptions,
): Promise<ArchiveReport> {
  holdErrors(source)
  return runCall(keyspace, 'import', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const path = isStreamed(source) ? undefined : userPath(source, 'The archive')
    const maxUnpackedSize = optionalSize(options.maxUnpackedSize, 'maxUnpackedSize')
    return shared.write(async write => {
      const chunks =
        path === undefined
          ? chunksOf(source as AsyncIterable<Uint8Array>, options.signal)
          : pathChunks(path, options.signal)
      const stat = path === undefined ? undefined : await io.stat(path)
      const limits = { limit: shared.settings.limit, maxUnpackedSize, size: stat?.isFile() ? stat.size : undefined }
      const records = (await unpackArchive(write, chunks, { ...options, ...limits })).filter(record =>
        keyspace.owns(record),
      )
      // Many records may name one large manifest.
      const byContent = new Map(
        records.map(record => [`${Boolean(record.fields.tree)} ${formatIntegrity(record.digests)}`, record]),
      )
      await forEach([...byContent.values()], FILE_CONCURRENCY, async record => {
        if (record.digests.length === 0 || (await presentContent(shared.root, record, write))) return
        throw codedError(
          'EBADARCHIVE',
          `The archive lists ${describe(record.fields.key)}, but lacks some of its content`,
        )
      })
      options.signal?.throwIfAborted()
      const report = { entries: 0, skipped: 0 }
      await forEach(records, FILE_CONCURRENCY, async listed => {
        // A tar of a cache folder may list an old variant whose content is long gone.
        const record = await keepVariants(listed, variant => presentContent(shared.root, variant, write))
        const replaces = (newest?: IndexRecord): boolean => !isCopyable(newest) || isNewer(record, newest)
        const replacing = await leftOutKeeper(shared.root, record)
        const added = await write.commit({
          record,
          decide: newest => (replaces(newest) ? keepingLife(replacing(newest), newest) : undefined),
          keepsTime: true,
          isLikelyNew: true,
          // One of npm's redirects has no value.
          isQuiet: record.digests.length === 0,
          isLocal: record.digests.length === 0,
        })
        const gainedVariants = (!added || record.variants) && (await write.addVariants(record))
        if (added && gainedVariants) await shared.tiers?.uploads.add({ record }, write)
        report[added || gainedVariants ? 'entries' : 'skipped']++
      })
      return report
    })
  })
}

/** `pipeline` adds a listener for each call, which Node warns of on a signal that many calls share. */
async function pipeTo(
  dest: NodeJS.WritableStream,
  chunks: AsyncIterable<Uint8Array>,
  signal?: AbortSignal,
): Promise<void> {
  const own = new LinkedAbort(signal)
  try {
    await pipeline(chunks, dest, { signal: own.signal })
  } finally {
    own.unlink()
    signal?.throwIfAborted()
  }
}
