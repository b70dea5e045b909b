// Cleaning a remote. There is no lock between machines, so only age tells garbage from an upload under way.
import { hash } from 'node:crypto'
import { codedError, hasCode } from '../base/errors'
import { type LongCallOptions, track } from '../base/progress'
import { MiB } from '../base/units'
import { type Digest, strongest } from '../content/digest'
import { CONTENT_FOLDER, blobName, parseBlobName } from '../content/path'
import { decodeManifest, filesOf } from '../entries/manifest'
import { type IndexRecord, isLive } from '../entries/record'
import { collect } from '../streams/source'
import { type Outcome, type RemoteBucket, deleteObjects, eachBucket, readBuckets, readObjects } from './objects'
import type { Remote } from './remote'

const MAX_MANIFEST_BYTES = 512 * MiB

export interface RemotePruneReport {
  remote: string
  keptRecords: number
  /** Records deleted because they had expired or were removals. */
  expiredRecords: number
  /** Live records whose content is not on the remote. They are counted, and left. */
  danglingRecords: number
  /** Content deleted because no record needs it. */
  orphans: number
  /** Bytes of that content, as far as the store tells. */
  freedSize: number
  /** Orphans left because they are within the grace period, or of unknown age. */
  youngOrphans: number
  dryRun: boolean
}

export interface RemotePrunePolicy extends LongCallOptions {
  grace: number
  dryRun: boolean
}

/** A damaged object names nothing. One that could not be read might name anything, so the prune must stop. */
function valueOf<T>(outcome: Outcome<T>): T | undefined {
  if (outcome?.error && !hasCode(outcome.error, 'EINTEGRITY', 'EBADTREE', 'EUNSAFEPATH')) throw outcome.error
  return outcome?.value
}

async function filesOfTree(remote: Remote, manifest: Digest, signal?: AbortSignal): Promise<Digest[]> {
  const [outcome] = await readObjects(
    remote,
    [blobName(manifest)],
    async body => {
      const bytes = await collect(body, MAX_MANIFEST_BYTES, 'A manifest')
      if (hash(manifest.algorithm, bytes) !== manifest.hex)
        throw codedError('EINTEGRITY', `${blobName(manifest)} is corrupt`)
      return filesOf(decodeManifest(bytes))
    },
    signal,
  )
  return valueOf(outcome) ?? []
}

const isSpent = (records: IndexRecord[] | undefined): boolean => records !== undefined && !records.some(isLive)

export async function pruneRemote(remote: Remote, policy: RemotePrunePolicy): Promise<RemotePruneReport> {
  const { signal, dryRun, grace } = policy
  const report = {
    remote: remote.label,
    keptRecords: 0,
    expiredRecords: 0,
    danglingRecords: 0,
    orphans: 0,
    freedSize: 0,
    youngOrphans: 0,
    dryRun,
  }
  const cutoff = Date.now() - grace
  // Content is listed first, so that what is uploaded meanwhile is never taken for an orphan.
  const listed = (await remote.list(`${CONTENT_FOLDER}/`, signal)).filter(({ name }) => parseBlobName(name))
  const unneeded = new Map(listed.map(object => [object.name, object]))
  const present = new Set(unneeded.keys())

  const mark = async (record: IndexRecord): Promise<void> => {
    const [own] = strongest(record.digests)
    const needed = [own, ...(record.fields.tree ? await filesOfTree(remote, own, signal) : [])].map(blobName)
    for (const name of [...needed, ...record.digests.map(blobName)]) unneeded.delete(name)
    report.keptRecords++
    if (needed.some(name => !present.has(name))) report.danglingRecords++
  }
  const sweepBuckets = async (buckets: RemoteBucket[]): Promise<void> => {
    for (const { outcome } of buckets) for (const record of valueOf(outcome)?.filter(isLive) ?? []) await mark(record)
    const spent = buckets.filter(({ outcome }) => isSpent(valueOf(outcome))).map(({ name }) => name)
    // Read again just before the delete, to leave as little time as can be for another machine to rewrite one.
    const again = await readBuckets(remote, spent, signal)
    for (const outcome of again) for (const record of valueOf(outcome)?.filter(isLive) ?? []) await mark(record)
    const stillSpent = spent.filter((_name, index) => isSpent(valueOf(again[index])))
    if (!dryRun) await deleteObjects(remote, stillSpent, signal)
    report.expiredRecords += stillSpent.length
  }

  const advance = track(policy, 'reading the remote', 'items')
  for await (const buckets of eachBucket(remote, signal)) {
    await sweepBuckets(buckets)
    advance(buckets.length)
  }
  const orphans = [...unneeded.values()].filter(
    ({ modified }) => grace === 0 || (modified !== undefined && modified <= cutoff),
  )
  if (!dryRun)
    await deleteObjects(
      remote,
      orphans.map(({ name }) => name),
      signal,
    )
  report.orphans = orphans.length
  report.youngOrphans = unneeded.size - orphans.length
  report.freedSize = orphans.reduce((total, { size = 0 }) => total + size, 0)
  return report
}
