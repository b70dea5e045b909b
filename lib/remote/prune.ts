// Cleaning a remote. There is no lock between machines, so only age tells garbage from an upload under way.
import { hash } from 'node:crypto'
import type { Awaitable } from '../base/awaitable'
import { codedError, hasCode } from '../base/errors'
import { type LongCallOptions, track } from '../base/progress'
import { MiB } from '../base/units'
import { type Digest, strongest } from '../content/digest'
import { readPack } from '../content/packs'
import { CONTENT_FOLDER, PACKS_FOLDER, blobName, parseBlobName, parsePackName } from '../content/path'
import { type TreeItem, decodeManifest, filesOf } from '../entries/manifest'
import { manifestPackOf, packsOfTree } from '../entries/packing'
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

/** Empty if the remote has no sound manifest. */
async function itemsOfTree(remote: Remote, record: IndexRecord, signal?: AbortSignal): Promise<TreeItem[]> {
  const [manifest] = strongest(record.digests)
  const read = (digest: Digest, open: (bytes: Buffer) => Awaitable<Buffer>): Promise<TreeItem[] | undefined> =>
    readObjects(
      remote,
      [blobName(digest)],
      async body => decodeManifest(await open(await collect(body, MAX_MANIFEST_BYTES, 'A manifest'))),
      signal,
    ).then(([outcome]) => valueOf(outcome))
  const checked = (bytes: Buffer): Buffer => {
    if (hash(manifest.algorithm, bytes) === manifest.hex) return bytes
    throw codedError('EINTEGRITY', `${blobName(manifest)} is corrupt`)
  }
  const [pack] = manifestPackOf(record)
  const packed = pack && (await read(pack.digest, async bytes => (await readPack(pack.digest, bytes))[0]))
  return packed ?? (await read(manifest, checked)) ?? []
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
  const listed = [
    ...(await remote.list(`${CONTENT_FOLDER}/`, { signal })),
    ...(await remote.list(`${PACKS_FOLDER}/`, { signal })),
  ].filter(({ name }) => parseBlobName(name) ?? parsePackName(name))
  const unneeded = new Map(listed.map(object => [object.name, object]))
  const present = new Set(unneeded.keys())

  const mark = async (record: IndexRecord): Promise<void> => {
    const [own] = strongest(record.digests)
    const items = record.fields.tree ? await itemsOfTree(remote, record, signal) : []
    const [needed, packs] = [[own, ...filesOf(items)], packsOfTree(record, items)]
    for (const digest of [...needed, ...record.digests, ...packs.map(pack => pack.digest)])
      unneeded.delete(blobName(digest))
    const packed = new Set(
      packs
        .filter(({ digest }) => present.has(blobName(digest)))
        .flatMap(({ members }) => members.map(({ hex }) => hex)),
    )
    report.keptRecords++
    if (needed.some(digest => !present.has(blobName(digest)) && !packed.has(digest.hex))) report.danglingRecords++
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
  // A record that the listing left out would lose its content.
  for await (const buckets of eachBucket(remote, { signal, certain: listed.length > 0 })) {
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
