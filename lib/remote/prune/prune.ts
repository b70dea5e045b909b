// Cleaning a remote. Content goes only if it is old, a scan of the records has no use for it, and no upload vetoes it.
import { forEach, inBatches, mapAll } from '../../base/concurrency'
import { checkLength } from '../../base/listing-limit'
import { hasCode, messageOf } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import { poll } from '../../base/retry'
import { MiB } from '../../base/units'
import type { Digest } from '../../format/digest'
import { CONTENT_FOLDER, blobName, parseBlobName } from '../../format/layout'
import { PACKS_FOLDER, parsePackName } from '../../folders/packs/names'
import { isCopyable } from '../../format/variants'
import { statusOf } from '../../net/failures'
import { RecordScan } from './record-scan'
import { doubtfulListing, listingOf } from '../stores/failures'
import { IN_MAP, type Remote, inspecting, keyViews } from '../remote'
import { REMOTE_BATCH, deleteObjects, readBuckets } from '../objects'
import { Marks } from './marks'
import { PruneNotice, removeStaleNotice } from './notice'
import { MARKS_FOLDER } from '../transfer/delete-marks'
import { findDamaged } from '../transfer/repair'
import type { StoredObject } from '../store'

/** Content that one prune reads to find damage. A large remote is sampled, since reading it all would take hours. */
const CHECKED = { bytes: 256 * MiB, objects: 2000 }
/** How often a prune lists the records for its deletions before it gives way. */
const MAX_ROUNDS = 4
const NO_MARKERS = [400, 403, 404, 405, 409, 507]

export interface RemotePruneReport {
  remote: string
  keptRecords: number
  /** Records deleted because they had expired or were removals. */
  expiredRecords: number
  /** Live records whose content is not on the remote. They are counted, and left. */
  danglingRecords: number
  /** Content deleted because no record needs it. */
  orphans: number
  /** Bytes of that content, as far as the store tells. 0 if the store still holds them. */
  freedSize: number
  /** Bytes of that content that a bucket with versioning still holds, as old versions. Absent on other stores. */
  heldSize?: number
  /** Orphans left because they are within the grace period, or of unknown age. */
  youngOrphans: number
  /** The names of the objects that failed their check. Absent if there are none. */
  damaged?: string[]
  dryRun: boolean
}

export interface RemotePrunePolicy extends LongCallOptions {
  grace: number
  dryRun: boolean
}

/** Whether a probe or notice was refused by a full store, or by a server that takes only the names of a cache. */
const refusesMarkers = (error: unknown): boolean =>
  NO_MARKERS.includes(statusOf(error) ?? 0) || hasCode(error, 'ENOSPC', 'EDQUOT') || /\bOOM\b/.test(messageOf(error))

/** Runs `cleanUp` after `work`. If both fail, the first failure is the one to report. */
async function thenCleanUp<T>(work: () => Promise<T>, cleanUp: () => Promise<unknown>): Promise<T> {
  const result = await work().catch(async (error: unknown) => {
    await cleanUp().catch(() => {})
    throw error
  })
  await cleanUp()
  return result
}

/** Blobs and packs, by name. */
type ObjectsByName = Map<string, StoredObject>

async function listContent(remote: Remote, signal?: AbortSignal): Promise<ObjectsByName> {
  const blobs = await remote.list(`${CONTENT_FOLDER}/`, { signal }, IN_MAP)
  const packs = await remote.list(`${PACKS_FOLDER}/`, { signal }, IN_MAP)
  const objects = [...blobs, ...packs].filter(({ name }) => parseBlobName(name) ?? parsePackName(name))
  checkLength({ ...listingOf(remote.label), ...IN_MAP }, objects.length)
  return new Map(objects.map(object => [object.name, object]))
}

export async function pruneRemote(target: Remote, policy: RemotePrunePolicy): Promise<RemotePruneReport> {
  const remote = inspecting(target)
  const { signal, dryRun, grace } = policy
  const cutoff = Date.now() - grace
  const isOld = ({ modified = Infinity }: StoredObject): boolean => grace === 0 || modified <= cutoff
  const views = keyViews(remote)
  const scans = views.map(view => new RecordScan(view, signal))
  // Content is listed first, so that what is uploaded meanwhile is never taken for an orphan.
  // Each encryption key has its own copy of a name, and only that copy's age tells whether it may go.
  const content = await mapAll(views, 1, async view => ({ view, objects: await listContent(view, signal) }))
  const isPresent = (name: string): boolean => content.some(({ objects }) => objects.has(name))
  const isEmpty = content.every(({ objects }) => objects.size === 0)
  const marks = new Marks(views, isPresent, signal)
  const [expired, deleted] = [new Set<string>(), new Set<string>()]
  let size = 0
  const unneededIn = (objects: ObjectsByName): StoredObject[] =>
    [...objects.values()].filter(({ name }) => !marks.needed.has(name))
  const orphansIn = (objects: ObjectsByName): string[] =>
    unneededIn(objects)
      .filter(isOld)
      .map(({ name }) => name)
  const orphans = (): string[] => content.flatMap(({ objects }) => orphansIn(objects))
  const countDeleted = (objects: ObjectsByName, names: string[]): void => {
    for (const name of names) {
      size += objects.get(name)?.size ?? 0
      objects.delete(name)
      deleted.add(name)
    }
  }

  const deleteExpiredBuckets = async (scan: RecordScan, names: string[]): Promise<void> => {
    // Read again just before the delete: a store without conditional deletes loses what is rewritten in between.
    const seen = { versions: new Map<string, string>(), hasChanged: false }
    const view = inspecting(scan.remote, seen)
    let again = await readBuckets(view, names, signal)
    const isDead = (at: number): boolean => again[at]?.value?.some(isCopyable) === false
    const dead = new Set(names.filter((_name, at) => isDead(at)))
    if (!dryRun) await deleteObjects(view, [...dead], signal)
    scan.forget([...dead])
    if (seen.hasChanged) again = await readBuckets(view, names, signal)
    for (const [at, name] of names.entries()) {
      if (dead.has(name) && (!again[at] || isDead(at))) expired.add(name)
      await marks.addBucket(name, again[at])
    }
  }
  const advance = track(policy, 'reading the remote', 'items')
  const readRecords = async (isFirst: boolean): Promise<void> => {
    const deadByScan = new Map(scans.map(scan => [scan, new Set<string>()]))
    for (const [scan, dead] of deadByScan) {
      for await (const buckets of scan.changes(!isEmpty)) {
        for (const { name, outcome } of buckets) if (await marks.addBucket(name, outcome)) dead.add(name)
        if (isFirst) advance(buckets.length)
      }
    }
    await marks.rereadDamagedTrees()
    if (!isFirst) return
    // Only now is it known that the remote is not too large to prune.
    for (const [scan, dead] of deadByScan)
      for (const names of inBatches([...dead], REMOTE_BATCH)) await deleteExpiredBuckets(scan, names)
  }
  /** Returns false if an upload or another prune came between. */
  const deleteOrphans = async (notice: PruneNotice): Promise<boolean> => {
    let isPosted = true
    try {
      for (const scan of scans) await scan.writeProbes()
      if (orphans().length > 0) await notice.post()
    } catch (error) {
      // Without probes, only the store's own check of a `certain` listing shows that the listing is whole.
      if (!refusesMarkers(error)) throw error
      for (const scan of scans) await scan.removeProbes()
      isPosted = false
    }
    // An upload does not look for a notice about content that it found missing, and sent afresh.
    for (const { view, objects } of content) {
      const current = await listContent(view, signal)
      for (const name of orphansIn(objects)) {
        const object = current.get(name)
        if (object) objects.set(name, object)
        else objects.delete(name)
      }
    }
    await readRecords(false)
    for (const { view, objects } of content)
      for (const batch of inBatches(orphansIn(objects), REMOTE_BATCH)) {
        if (isPosted && !(await notice.mayDelete())) return false
        await deleteObjects(view, batch, signal)
        countDeleted(objects, batch)
      }
    return true
  }
  const sweep = (): Promise<unknown> =>
    poll(round => {
      if (round === MAX_ROUNDS)
        throw doubtfulListing(remote.label, 'uploads or other prunes kept changing what is in use')
      const notice = new PruneNotice(views, orphans(), signal)
      return thenCleanUp(
        () => deleteOrphans(notice),
        () => notice.withdraw(),
      )
    })

  await readRecords(true)
  if (!dryRun) for (const view of views) await removeStaleNotice(view, signal)
  // A store that shows nothing at all may be one that cannot list, which the probes reveal.
  const isBlank = isEmpty && marks.isWhole.size + expired.size === 0 && remote.store.folder === undefined
  if (dryRun) for (const { objects } of content) countDeleted(objects, orphansIn(objects))
  else if (isBlank || orphans().length > 0)
    await thenCleanUp(sweep, () => forEach(scans, 1, scan => scan.removeProbes()))
  for (const view of dryRun ? [] : views) {
    const old = (await view.list(MARKS_FOLDER, { signal })).filter(isOld)
    await deleteObjects(
      view,
      old.map(({ name }) => name),
      signal,
    )
  }
  const sample = [...marks.needed]
    .filter(name => isPresent(name) && !marks.damaged.has(name))
    .map(name => ({ digest: (parseBlobName(name) ?? parsePackName(name)) as Digest, order: Math.random() }))
    .sort((a, b) => a.order - b.order)
    .slice(0, CHECKED.objects)
    .map(({ digest }) => digest)
  for (const digest of await findDamaged(remote, sample, CHECKED.bytes, signal)) marks.damaged.add(blobName(digest))
  const keepsDeleted = remote.store.keepsDeleted?.bind(remote.store)
  const isHeld =
    size > 0 && keepsDeleted && (await remote.call(attempt => keepsDeleted({ signal: attempt.signal }), { signal }))
  return {
    remote: remote.label,
    keptRecords: marks.isWhole.size,
    expiredRecords: expired.size,
    danglingRecords: [...marks.isWhole.values()].filter(isWhole => !isWhole).length,
    orphans: deleted.size,
    freedSize: isHeld ? 0 : size,
    ...(isHeld && { heldSize: size }),
    youngOrphans: content.flatMap(({ objects }) => unneededIn(objects)).length,
    ...(marks.damaged.size > 0 && { damaged: [...marks.damaged].sort() }),
    dryRun,
  }
}
