// The one prune and the one verify. They know of all that a folder can hold: trees, packs, leases and scopes.
import { recoverNow } from '../core/entries/journal'
import { announceChange } from '../core/memo/stamps'
import { FOLDERS } from '../folders/extension'
import { listFolder, removeTree } from '../fs/files'
import { forMaintenance, inRoot, type OwnerOptions } from '../fs/writer'
import { attempt, type OnFailure } from '../maintain/doubt'
import { type Leftover, removeLeftovers } from '../maintain/leftovers'
import { pruneCache, type PrunePolicy, type PruneReport } from '../maintain/prune'
import { listScopeFolders, readReserves, reservedBy, shareRoom } from '../maintain/scopes'
import { correctCounter, readCounter } from '../maintain/size-counter'
import { Survey, type SurveyOptions } from '../maintain/survey/survey'
import { measureUsage, type Usage } from '../maintain/usage'
import { verifyCache, type VerifyPolicy, type VerifyStats } from '../maintain/verify'
import { Disk } from './disk'
import { cancelLoadsMatching } from './tickets'

export interface Reach {
  /** Leave the folder's scopes alone. */
  withoutScopes?: boolean
}

const scopesOf = async ({ root }: Disk, { withoutScopes }: Reach, onFailure: OnFailure): Promise<string[]> =>
  withoutScopes ? [] : ((await attempt(root, onFailure, () => listScopeFolders(root))) ?? [])

/** Adds each count of a scope's report to the cache's. */
function addCounts<Report extends object>(total: Report, part: Report): void {
  for (const [name, count] of Object.entries(part))
    if (typeof count === 'number') (total as Record<string, number>)[name] += count
}

/** Prunes a cache, and then its scopes by size, age and expiry. A filter is about the cache's own keys. */
export async function pruneDisk(disk: Disk, policy: PrunePolicy & Reach): Promise<PruneReport> {
  const writer = forMaintenance(disk.unsyncedWriter())
  const failures: PruneReport['failures'] = []
  const { maxSize = Infinity } = policy
  const onFailure: OnFailure = ({ code = '', message }, path) => failures.push({ path, code, message })
  const prune = (root: string, changes: Partial<PrunePolicy>): Promise<PruneReport | undefined> =>
    attempt(root, onFailure, () =>
      pruneCache({ ...writer, root }, FOLDERS, { ...policy, filter: undefined, keep: undefined, ...changes }),
    ).finally(() => policy.signal?.throwIfAborted())
  const roots = await scopesOf(disk, policy, onFailure)
  const reserves = roots.length > 0 ? await readReserves(disk.root, onFailure) : undefined
  const scopes = []
  for (const root of roots) {
    const preview = { dryRun: true, maxSize: undefined, onRemoved: undefined }
    const size = maxSize === Infinity || !reserves ? 0 : ((await prune(root, preview))?.sizeAfter ?? 0)
    scopes.push({ root, size, reserve: reserves?.get(root) ?? 0 })
  }
  // A limit that leaves no room for the reserves overrules them.
  if (reservedBy(scopes) >= maxSize) for (const scope of scopes) scope.reserve = 0
  const reserved = reservedBy(scopes)
  const report = await pruneCache(writer, FOLDERS, reserved ? { ...policy, maxSize: maxSize - reserved } : policy)
  const room = report.removedBy.maxSize > 0 ? 0 : Math.max(0, maxSize - reserved - report.sizeAfter)
  for (const [{ root }, share] of shareRoom(scopes, room)) {
    // Reserves that are unknown could give any one scope the whole limit, though never more.
    const part = await prune(root, { maxSize: reserves ? share : maxSize })
    if (!part) continue
    addCounts(report, part)
    addCounts(report.removedBy, part.removedBy)
    failures.push(...part.failures)
  }
  return { ...report, failures: report.failures.concat(failures) }
}

/** Verifies a cache, and then its scopes. A filter is about the cache's own keys. */
export async function verifyDisk(disk: Disk, policy: VerifyPolicy & Reach, owner?: OwnerOptions): Promise<VerifyStats> {
  const writer = forMaintenance(disk.unsyncedWriter(owner))
  const failures: Error[] = []
  const onFailure: OnFailure = error => failures.push(error)
  const verify = (root: string, filter?: VerifyPolicy['filter']): Promise<VerifyStats | undefined> =>
    attempt(root, onFailure, () => verifyCache({ ...writer, root }, FOLDERS, { ...policy, filter }))
  const stats = await verify(writer.root, policy.filter)
  for (const root of await scopesOf(disk, policy, onFailure)) {
    const part = await verify(root)
    if (!stats || !part) continue
    addCounts(stats, part)
    addCounts(stats.runTime, part.runTime)
    stats.endTime = part.endTime
  }
  if (!stats || failures.length > 0) throw failures[0]
  return stats
}

/** Deletes the folders `<kind>-v<n>` of the index, the content and the packs, and nothing else. Gives their names. */
export async function eraseDisk(disk: Disk): Promise<string[]> {
  const { root } = disk
  await recoverNow(root)
  await cancelLoadsMatching(root, () => true)
  const kinds = ['index', 'content', FOLDERS.store.kind]
  const folders = (await listFolder(root)).filter(name => kinds.includes(/^(.+)-v\d+$/.exec(name)?.[1] ?? ''))
  const counted = await readCounter(root)
  try {
    // The index goes first, so that no record outlives its content.
    for (const name of folders.sort((a, b) => Number(b.startsWith('index')) - Number(a.startsWith('index'))))
      await removeTree(inRoot(root, name))
  } finally {
    announceChange(root)
  }
  if (counted !== undefined) await correctCounter(forMaintenance(disk.unsyncedWriter()), counted, 0)
  return folders
}

export const measureDisk = (disk: Disk, options: Parameters<typeof measureUsage>[2]): Promise<Usage> =>
  measureUsage(disk.root, FOLDERS, options)

/** Finds what each entry keeps on disk. It changes nothing, and counts as no use. */
export const surveyDisk = (disk: Disk, options: SurveyOptions): Promise<unknown> =>
  new Survey(disk.root, FOLDERS, options).run()

/** Removes the temp files, pins and locks of dead processes. It needs no lock and no survey. */
export const removeLeftoversOf = (disk: Disk, tempGrace: number, onFailure: OnFailure): Promise<Leftover[]> =>
  removeLeftovers(forMaintenance(disk.unsyncedWriter()), FOLDERS, tempGrace, onFailure)
