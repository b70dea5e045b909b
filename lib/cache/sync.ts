// Copying whole sets of entries between the local cache and its remotes, and cleaning the remotes.
import { FILE_CONCURRENCY, forEach, mapAll } from '../base/concurrency'
import { badOption, codedError } from '../base/errors'
import { listingLimit } from '../base/listing-limit'
import { type LongCallOptions, track } from '../base/progress'
import { DAY, type Duration, optionalDuration } from '../base/units'
import { abortable } from '../base/wait'
import { withPins } from '../core/content/pins'
import type { Addition } from '../disk/commit'
import { Disk } from '../disk/disk'
import { keepingLife } from '../folders/trees/hash-url'
import { presentContent } from '../folders/trees/hold'
import { strongest } from '../format/digest'
import { bucketName, hashKey, indexFolder } from '../format/layout'
import { type IndexRecord, isLive, isNewer, type RecordTest, requestOf, tombstone } from '../format/record'
import { isCopyable, keepVariants, mergeVariants } from '../format/variants'
import { io } from '../fs/io'
import { deleteObjects, hasBlobs, readKeys, REMOTE_BATCH, REMOTE_CONCURRENCY } from '../remote/objects'
import { pruneRemote, type RemotePruneReport } from '../remote/prune/prune'
import { RecordScan } from '../remote/prune/record-scan'
import type { Remote, RemoteFailure } from '../remote/remote'
import { isDamagedObject } from '../remote/stores/failures'
import { remoteRecords } from '../remote/tiers'
import { putMark } from '../remote/transfer/delete-marks'
import { type Download, localState } from '../remote/transfer/download'
import { isWholeOn, upload } from '../remote/transfer/upload'
import { runCall } from './calls/call'
import type { Keyspace } from './keyspace'
import type { KeyFilter } from './types'
import { localRecords, recordTest } from './values/query'

export interface SyncOptions extends KeyFilter, LongCallOptions {
  /** Also remove the matching entries that the source does not have. Default: false. */
  delete?: boolean
  /** Report what would be done, and change nothing. Default: false. */
  dryRun?: boolean
}

/** With several remotes, an entry counts once for each. */
export interface SyncReport {
  copied: number
  /** The copied entries' sizes, added up. */
  size: number
  /** Entries that the other side already had, as new or newer. */
  skipped: number
  deleted: number
  failures: RemoteFailure[]
  dryRun: boolean
}

export interface RemotePruneOptions extends LongCallOptions {
  /** Spare content younger than this, which may belong to an upload under way. Default: 1 day. */
  grace?: Duration
  /** Report what would go, and change nothing. Default: false. */
  dryRun?: boolean
}

function remotesFor(keyspace: Keyspace, access: 'readable' | 'writable'): Remote[] {
  const remotes = keyspace.shared.tiers?.[access] ?? []
  if (remotes.length === 0 && !keyspace.shared.settings.disabled)
    throw codedError(
      'EBADOPTION',
      `This needs a ${access} remote, and the cache has none. Add a remote, or check that yours is not ${access === 'writable' ? 'readOnly' : 'writeOnly'}`,
      { option: 'remotes' },
    )
  return remotes
}

/** One push or pull. */
interface Run {
  test: RecordTest
  report: SyncReport
  fail: (failure: RemoteFailure) => void
  signal: AbortSignal | undefined
}

function begin(keyspace: Keyspace, options: SyncOptions): Run {
  // Text from a variable is true whatever it says.
  const deletes: unknown = options.delete
  if (typeof deletes === 'string' && /^(false|no|off|0)$/i.test(deletes))
    throw badOption('delete', 'true or false', deletes)
  const dryRun = Boolean(options.dryRun)
  const report: SyncReport = { copied: 0, size: 0, skipped: 0, deleted: 0, failures: [], dryRun }
  const count = listingLimit({
    what: 'The list of failures',
    instead: 'Check the remote, and try again',
    heldIn: 'array',
  })
  const fail = (failure: RemoteFailure): void => {
    count()
    report.failures.push(failure)
  }
  return { test: recordTest(keyspace, options, isCopyable), report, fail, signal: options.signal }
}

function emptySource(source: string): Error {
  const message = `${source} holds nothing, so delete would empty the other side, and was refused. Check its path and its encryption key`
  return codedError('EBADOPTION', message, { option: 'delete' })
}

function countCopy(report: SyncReport, { fields }: IndexRecord): void {
  report.copied++
  report.size += Number(fields.size) || 0
}

const isSameValue = ({ fields: a }: IndexRecord, { fields: b }: IndexRecord): boolean =>
  a.integrity === b.integrity && a.size === b.size && Boolean(a.tree) === Boolean(b.tree)

const keysOf = (records: IndexRecord[]): string[] => records.map(({ fields }) => fields.key)

/** The local records in batches that are worth a round trip. */
async function* localBatches(
  keyspace: Keyspace,
  test: RecordTest,
  signal?: AbortSignal,
): AsyncGenerator<IndexRecord[]> {
  const batch: IndexRecord[] = []
  for await (const records of localRecords(keyspace, test, signal, 'copyable'))
    if (batch.push(...records) >= REMOTE_BATCH) yield batch.splice(0)
  if (batch.length > 0) yield batch
}

export function push(keyspace: Keyspace, given?: SyncOptions): Promise<SyncReport> {
  return runCall(keyspace, 'push', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const { signal, dryRun } = options
    const remotes = remotesFor(keyspace, 'writable')
    const run = begin(keyspace, options)
    const { test, report, fail } = run
    if (options.delete && remotes.length > 0 && !(await io.stat(indexFolder(shared.root))))
      throw emptySource(shared.root)
    const advance = track(options, 'pushing', 'items')
    const pushOne = (remote: Remote, listed: IndexRecord, theirs: IndexRecord | undefined): Promise<void> =>
      // A push only reads the content, which the pins of a durable write would sync.
      shared.write(() =>
        withPins(shared.unsyncedWriter(), async pins => {
          const isHere = (answer: IndexRecord): Promise<unknown> =>
            presentContent(shared.root, answer, dryRun ? undefined : pins)
          const record = await shared.confirm(listed, each => each.digests.length === 0 || isHere(each), test)
          if (!record) return void report.skipped++
          // Their record stands if it is as new as ours. If it has lost content that we have, that is sent again.
          const standing =
            isCopyable(theirs) && (theirs.json === record.json || isNewer(theirs, record)) ? theirs : undefined
          // The bucket is replaced whole, so it must hold the variants of both sides.
          const ours = await keepVariants(record, isHere)
          const merged = await keepVariants(
            standing ? mergeVariants(keepingLife(standing, ours), ours) : mergeVariants(ours, theirs),
            async variant => (await isHere(variant)) ?? (await hasBlobs(remote, strongest(variant.digests), signal))[0],
          )
          const isThere =
            merged === standing &&
            (!isSameValue(merged, record) || (await isWholeOn(remote, shared.root, merged, signal)))
          if (!dryRun && !isThere) await upload(remote, shared.root, merged, signal)
          if (!dryRun && record.digests.length > 0)
            await shared.tiers?.noteSeen(remote, { ...merged, seenOn: record.seenOn })
          if (isThere) return void report.skipped++
          countCopy(report, record)
          // A later write to the key may have reached the remote first.
          const newest = dryRun ? record : await shared.newest(record.fields.key)
          if (newest && newest.json !== record.json) await shared.tiers?.uploads.add({ record: newest })
        }),
      )
    for (const remote of remotes) {
      const uploader = dryRun ? undefined : shared.tiers?.uploads.uploaders.find(each => each.remote === remote)
      await abortable(signal, async () => uploader?.resend())
      const resent = new Map(uploader?.outcomes)
      uploader?.outcomes.clear()
      for (const outcome of resent.values()) if (outcome === 'deleted') report.deleted++
      const isFor = (record: IndexRecord): boolean => remote.settings.takes(record.fields.key) && test(record)
      for await (const records of localBatches(keyspace, isFor, signal)) {
        const answers = remote.settings.readable ? await readKeys(remote, keysOf(records), signal) : []
        await forEach(records, REMOTE_CONCURRENCY, async (record, index) => {
          const theirs = answers.at(index)
          try {
            // Not knowing what is there, we might replace something newer.
            if (theirs?.error && !isDamagedObject(theirs.error)) throw theirs.error
            const outcome = resent.get(hashKey(record.fields.key))
            if (outcome === 'copied' && theirs?.record?.json === record.json) countCopy(report, record)
            // The outbox has found that another machine deleted the key later.
            else if (outcome === 'skipped' && !theirs?.record) report.skipped++
            else await pushOne(remote, record, theirs?.record)
          } catch (error) {
            signal?.throwIfAborted()
            fail(remote.report('put', error, record.fields.key))
          }
          advance()
        })
      }
      if (uploader?.backlog.notes.size && uploader.lastFailure && report.failures.length === 0)
        fail(uploader.lastFailure)
      if (!options.delete) continue
      for await (const records of listedRecords(remote, run)) {
        const local = await mapAll(records, FILE_CONCURRENCY, ({ fields }) => shared.newest(fields.key))
        const extra = records.filter((_record, index) => !isCopyable(local[index]))
        if (!dryRun) await deleteKeys(remote, keysOf(extra), signal)
        report.deleted += extra.length
      }
    }
    return report
  })
}

async function deleteKeys(remote: Remote, keys: string[], signal?: AbortSignal): Promise<void> {
  const [hashes, time] = [keys.map(hashKey), Date.now()]
  await deleteObjects(remote, hashes.map(bucketName), signal)
  await forEach(hashes, REMOTE_CONCURRENCY, keyHash =>
    remote.call(attempt => putMark(remote, { keyHash, time }, attempt.signal), { signal, isUpload: true }),
  )
}

/** A remote's records, a batch at a time. An empty listing is tested, unless this is a dry run, which writes nothing. */
async function* listedRecords(remote: Remote, { test, report, fail, signal }: Run): AsyncGenerator<IndexRecord[]> {
  const onError = (error: unknown): void => fail(remote.report('list', error))
  let isEmpty = true
  for await (const records of remoteRecords(remote, test, onError, signal)) {
    isEmpty = false
    yield records
  }
  if (isEmpty && !report.dryRun) await new RecordScan(remote, signal).confirmEmpty()
}

async function deleteLocalExtras(
  keyspace: Keyspace,
  remotes: Remote[],
  { test, report, fail, signal }: Run,
): Promise<void> {
  const { shared } = keyspace
  for await (const records of localBatches(keyspace, test, signal)) {
    // A key that no remote takes was never meant to be on one.
    const extra = new Set(
      records.filter(
        ({ fields: { key } }) =>
          !shared.tiers?.uploads.isPending(key) && remotes.some(({ settings }) => settings.takes(key)),
      ),
    )
    for (const remote of remotes) {
      const asked = [...extra].filter(({ fields }) => remote.settings.takes(fields.key))
      const answers = await readKeys(remote, keysOf(asked), signal)
      answers.forEach(({ record, error }, at) => {
        if (error) fail(remote.report('get', error, asked[at].fields.key))
        // Only a remote's clear "no" counts.
        if (error || isCopyable(record)) extra.delete(asked[at])
      })
    }
    await forEach(extra, FILE_CONCURRENCY, async ({ fields: { key }, json }) => {
      // The last unsent change may amend a put that is unsent too.
      if (((await shared.tiers?.uploads.unsentChange(key))?.kind ?? 'delete') !== 'delete') return
      const decide: Addition['decide'] = (newest, removal) => (newest?.json === json ? removal : undefined)
      if (report.dryRun || (await shared.commit({ record: tombstone(key), decide, keepsTime: true, isLocal: true })))
        report.deleted++
    })
  }
}

/** Whether a remote's record answers an HTTP request that the local key does not, or only with something older. */
async function hasNewVariants(disk: Disk, theirs: IndexRecord): Promise<boolean> {
  if (!requestOf(theirs)) return false
  const ours = await disk.newestWithVariants(theirs.fields.key)
  return ours !== undefined && mergeVariants(ours, theirs) !== ours
}

export function pull(keyspace: Keyspace, given?: SyncOptions): Promise<SyncReport> {
  return runCall(keyspace, 'pull', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const { signal, dryRun } = options
    const remotes = remotesFor(keyspace, 'readable')
    const run = begin(keyspace, options)
    const { report, fail } = run
    const advance = track(options, 'pulling', 'items')
    const lacking = async (record: IndexRecord): Promise<Download[]> => {
      const uploads = shared.tiers?.uploads
      if (uploads?.isPending(record.fields.key) || (await uploads?.isOutdated(record))) return []
      const state = await localState(shared, record.fields.key)
      const { local } = state
      // Asked for by name, so a local removal does not hide it as it does from a read.
      if (!isCopyable(local) || isNewer(record, local)) return [{ ...state, record, force: true }]
      const isDamaged =
        isLive(local) &&
        local.fields.integrity === record.fields.integrity &&
        !(await presentContent(shared.root, local))
      return isDamaged || (await hasNewVariants(shared, record)) ? [{ ...state, record }] : []
    }
    for (const remote of remotes) {
      for await (const records of listedRecords(remote, run)) {
        const downloads = (await mapAll(records, FILE_CONCURRENCY, lacking)).flat()
        if (!dryRun) await shared.tiers?.download(remote, downloads, { signal })
        for (const { record, error: lost, variantError } of downloads) {
          const error = lost ?? variantError
          if (error) fail(remote.report('get', error, record.fields.key))
          else countCopy(report, record)
        }
        report.skipped += records.length - downloads.length
        advance(records.length)
      }
    }
    if (!options.delete) return report
    for (const remote of remotes) {
      if (report.copied + report.skipped === 0 && (await remote.list('', { signal })).length === 0)
        throw emptySource(remote.label)
    }
    await deleteLocalExtras(keyspace, remotes, run)
    return report
  })
}

export function pruneRemotes(keyspace: Keyspace, given?: RemotePruneOptions): Promise<RemotePruneReport[]> {
  return runCall(keyspace, 'pruneRemotes', undefined, given, async ({ options }) => {
    const policy = {
      ...options,
      grace: optionalDuration(options.grace, 'grace') ?? DAY,
      dryRun: Boolean(options.dryRun),
    }
    return mapAll(remotesFor(keyspace, 'writable'), 1, remote => pruneRemote(remote, policy))
  })
}
