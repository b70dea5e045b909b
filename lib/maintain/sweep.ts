// The sweep phase: deletes what a survey no longer holds, beside any number of writers.
import { unless } from '../base/awaitable'
import { FILE_CONCURRENCY, forEach, inBatches } from '../base/concurrency'
import { hasCode } from '../base/errors'
import { Limiter } from '../base/limiter'
import { track } from '../base/progress'
import { contentLock, openRescueLog, pinnedDigests } from '../core/content/pins'
import { readBucket } from '../core/entries/bucket-file'
import { indexLock, replaceBucket } from '../core/entries/bucket-write'
import { journalRecords, recoverNow } from '../core/entries/journal'
import { type Lock, type LockName, withBriefLock } from '../core/locks/lock'
import { announceChange } from '../core/memo/stamps'
import type { Digest } from '../format/digest'
import type { KeyHash } from '../format/layout'
import { currentRecords } from '../format/record'
import { newToken } from '../fs/claim'
import { bestEffort, DISK_FULL, isSystemError, NO_FOLDER, removeFile, removeTree } from '../fs/files'
import { io } from '../fs/io'
import { BATCHES_UNDER_WAY, expectWork, type Placement, runJob } from '../fs/workers/bulk'
import type { Writer } from '../fs/writer'
import {
  type BucketToDelete,
  deleteBlobsJob,
  deleteBucketsJob,
  deleteClaimJob,
  deleteFile,
  deleteFolder,
  deleteFoldersJob,
  type Removed,
  wasUsedSince,
} from './deletions'
import { attempt, type OnFailure } from './doubt'
import type { Extension } from './extension'
import { type BucketState, checksumOf } from './survey/scan'
import { atOnce, Survey, type SurveyOptions } from './survey/survey'
import { eachRow, FileTable, type Folder, pathOf, type Reason, rowsWhere } from './survey/tables'

/** Files moved out under one hold of a lock: a few milliseconds, which is what a writer may have to wait. */
const BATCH = 128

/** One batch is deleted while the next is moved out. A third would wait for the worker while it holds its lock. */
const CONCURRENT_BATCHES = 2
/** The time to delete a file or a folder, on one core. */
const MS_PER_DELETION = 0.05

export interface SweepOptions extends SurveyOptions {
  /**
   * Content that stays even if no entry names it. A pin or a `Hold` is on disk, so that any process's sweep finds it.
   * This list binds only the caller's own sweep, so it needs no write and also works in a dry run or on a full disk.
   */
  keep?: readonly Digest[]
  /** Called for each entry that `ls` showed, once its records are gone. */
  onRemovedEntry: (removed: Removed, reason: Reason) => void
  /** `freed` is the blob's length, or 0 if it is linked from outside the cache. */
  onRemovedBlob: (freed: number, wasCorrupt: boolean) => void
  onFailure: OnFailure
}

/** The content that writers are about to refer to. */
async function digestsInUse(root: string, extension: Extension): Promise<Digest[]> {
  // In the order that a commit moves through them: pins, the journal, and then the index.
  let digests = (await unless([...NO_FOLDER, 'ELOOP'], () => pinnedDigests(root))) ?? []
  for (const record of await journalRecords(root)) {
    const references = extension.hasReferences(record) ? await extension.references(root, record) : undefined
    digests = digests.concat(record.digests, references?.needed?.flat() ?? [], references?.kept ?? [])
  }
  return digests
}

/**
 * Surveys the cache, and marks as in use what writers have pinned and what the caller wants to `keep`. The pins are
 * read first: one that is gone by then has become a record, which the survey finds.
 */
export async function surveyWithPins(
  root: string,
  extension: Extension,
  options: SurveyOptions & Pick<SweepOptions, 'keep' | 'onFailure'>,
): Promise<Survey> {
  const onFailure: OnFailure = error => options.onFailure(error, error.path ?? root)
  const inUse = await attempt(root, onFailure, () => digestsInUse(root, extension))
  const survey = await new Survey(root, extension, options).run()
  if (inUse) survey.markInUse(inUse.concat(options.keep ?? []))
  else await survey.markAllInUse()
  return survey
}

/**
 * A sweep normally holds the maintenance lock. On a disk too full to make a lock it runs without any, where writers
 * cannot see it. It then deletes at most `maxDeletions` buckets and as many blobs, to make room for a normal sweep.
 */
export type SweepMode = { lock: Lock; maxDeletions?: undefined } | { lock?: undefined; maxDeletions: number }

/** How to delete the rows of one table: the buckets, or the blobs. */
interface Deleter {
  /** The brief lock that keeps writers off the files whose hash starts with this hex digit. */
  lockFor(digit: string, maintenance: Lock): LockName
  /** Deletes the simple cases in one job, and gives the rows that are left. */
  removeBatch(rows: number[], lock?: Lock): Promise<number[]>
  /** Deletes a row that `removeBatch` left, or fails with the cause. */
  removeOne(row: number, lock?: Lock): Promise<void>
  /** Counts the row as staying after all. */
  spare(row: number): void
}

export class Sweep {
  /** True if garbage is left because a sweep without locks reached its `maxDeletions`. */
  reachedLimit = false

  private constructor(
    private readonly writer: Writer,
    readonly survey: Survey,
    private readonly options: SweepOptions,
    /** Gives the content that writers have pinned since the survey began. */
    private readonly newlyPinned: () => Promise<Digest[]>,
    private readonly mode: SweepMode,
  ) {}

  /** Surveys the cache, and deletes nothing yet. */
  static async begin(writer: Writer, extension: Extension, mode: SweepMode, options: SweepOptions): Promise<Sweep> {
    const { root } = writer
    await recoverNow(root)
    const newlyPinned = mode.lock ? await openRescueLog(writer, mode.lock) : () => pinnedDigests(root)
    return new Sweep(writer, await surveyWithPins(root, extension, options), options, newlyPinned, mode)
  }

  /** Removes the records of dropped entries. An entry that was written or read since the survey is kept after all. */
  async removeRecords(isDue: (state: BucketState) => boolean): Promise<void> {
    const { survey } = this
    const { buckets, entries } = survey
    const hasDropped = new Uint8Array(buckets.length)
    await eachRow(entries.length, entry => this.#awaitsRemoval(entry) && (hasDropped[entries.bucket.get(entry)] = 1))
    const due = await rowsWhere(buckets.length, bucket => hasDropped[bucket] === 1 || isDue(buckets.state.get(bucket)))
    await this.#inBatches('removing records', buckets, due, {
      lockFor: indexLock,
      removeBatch: async (rows, lock) => {
        const whole = rows.filter(
          bucket => survey.entriesOf(bucket).length === 1 && this.#droppedIn(bucket).length === 1,
        )
        const items = whole.map(bucket => ({
          path: buckets.pathOf(bucket),
          checksum: buckets.checksum.get(bucket),
          unused: this.#unused(buckets.firstEntry.get(bucket)),
        }))
        const results = await runJob(deleteBucketsJob, { claim: lock?.claim, items }, this.#placement)
        results.forEach((removed, at) => removed && this.#noteRemoval(buckets.firstEntry.get(whole[at]), removed))
        return rows.filter(bucket => !whole.includes(bucket) || !entries.removed.get(buckets.firstEntry.get(bucket)))
      },
      removeOne: (bucket, lock) => this.#rewrite(bucket, lock),
      spare: bucket => this.#spare(bucket),
    })
  }

  /** Removes the blobs that nothing holds, and the corrupt ones. */
  async removeBlobs(): Promise<void> {
    const { survey } = this
    const { blobs } = survey
    const isCorrupt = (blob: number): boolean => blobs.state.get(blob) === 'corrupt'
    const isGarbage = (blob: number): boolean =>
      (blobs.references.get(blob) === 0 || isCorrupt(blob)) &&
      !blobs.inUse.get(blob) &&
      blobs.state.get(blob) !== 'removed'
    const noteRemoval = (blob: number): void => {
      announceChange(survey.root, blobs.digestOf(blob))
      this.options.onRemovedBlob(blobs.outsideLinks.get(blob) ? 0 : blobs.size.get(blob), isCorrupt(blob))
      blobs.state.set(blob, 'removed')
    }
    // One read of the log at a time, each begun under its own batch's lock.
    const logReader = new Limiter(1)
    await this.#inBatches('removing content', blobs, await rowsWhere(blobs.length, isGarbage), {
      lockFor: (digit, { claim }) => contentLock(claim, digit),
      removeBatch: async (rows, lock) => {
        await logReader.run(async () => survey.markInUse(await this.newlyPinned()))
        const garbage = rows.filter(isGarbage)
        const items = garbage.map(blob => blobs.pathOf(blob))
        const results = await runJob(deleteBlobsJob, { claim: lock?.claim, items }, this.#placement)
        garbage.forEach((blob, at) => results[at] && noteRemoval(blob))
        return garbage.filter((_blob, at) => !results[at])
      },
      removeOne: (blob, lock) => deleteFile(blobs.pathOf(blob), lock).then(() => noteRemoval(blob)),
      spare: blob => blobs.hold(blob),
    })
  }

  /** Needs no lock: only an empty folder can be removed, and a writer that loses one makes it again. */
  async removeEmptyFolders(): Promise<void> {
    const { ledger, drafts } = this.survey
    for (const draft of drafts.splice(0)) await attempt(draft, this.options.onFailure, () => removeTree(draft))
    const depthOf = (folder: Folder): number => (folder.parent ? depthOf(folder.parent) + 1 : 0)
    const byDepth: Folder[][] = [[], [], [], []]
    await eachRow(ledger.folders.length, id => {
      const folder = ledger.folders[id]
      if (folder.references === 0 && !folder.isRemoved) byDepth[depthOf(folder)].push(folder)
    })
    const advance = track(this.options, 'removing folders', 'items', byDepth.flat().length)
    for (const folders of byDepth.reverse()) {
      await forEach(inBatches(folders, BATCH), BATCHES_UNDER_WAY, async batch => {
        const unheld = batch.filter(({ references }) => references === 0)
        const results = await (this.options.pace ?? atOnce)(() =>
          runJob(deleteFoldersJob, unheld.map(pathOf), this.#placement),
        )
        for (const [at, folder] of unheld.entries()) {
          const spare = (): void => ledger.hold(folder)
          folder.isRemoved = true
          if (results[at] === false) spare()
          const retry = async (): Promise<unknown> => (await deleteFolder(pathOf(folder))) || spare()
          if (results[at] === undefined) await this.#removeOrSpare(pathOf(folder), spare, retry)
        }
        advance(batch.length)
      })
    }
  }

  /** Deletion jobs get no abort signal: a batch is brief, and what it has deleted must be reported. */
  get #placement(): Placement {
    return { background: this.options.background }
  }

  async #removeOrSpare(path: string, spare: () => void, remove: () => Promise<unknown>): Promise<void> {
    try {
      await remove()
    } catch (error) {
      // On a full disk, prune catches the error and makes room with a sweep that takes no locks.
      const needsRoom = this.mode.lock && hasCode(error, ...DISK_FULL)
      if (!isSystemError(error) || hasCode(error, 'ELOCKLOST') || needsRoom) throw error
      spare()
      this.options.onFailure(error, path)
    }
  }

  async #inBatches(phase: string, table: FileTable, all: Uint32Array, deleter: Deleter): Promise<void> {
    const { mode, options } = this
    const rows = all.subarray(0, mode.maxDeletions)
    all.subarray(rows.length).forEach(row => deleter.spare(row))
    this.reachedLimit ||= rows.length < all.length
    const advance = track(options, phase, 'items', rows.length)
    const byDigit = new Map<string, number[]>()
    await eachRow(rows.length, at => {
      const digit = table.leafOf(rows[at]).parent?.name[0] as string
      if (byDigit.get(digit)?.push(rows[at]) === undefined) byDigit.set(digit, [rows[at]])
    })
    expectWork(rows.length * MS_PER_DELETION, options)
    await forEach([...byDigit], CONCURRENT_BATCHES, async ([digit, group]) => {
      for (const batch of inBatches(group, BATCH)) {
        let left = batch
        // `withBriefLock` retries this if the lock is lost, so `left` always holds the rows that remain.
        const run = async (lock?: Lock): Promise<void> => {
          left = await deleter.removeBatch(left, lock)
          await forEach(left, FILE_CONCURRENCY, async row => {
            const spare = (): void => deleter.spare(row)
            await this.#removeOrSpare(table.pathOf(row), spare, () => deleter.removeOne(row, lock))
            left = left.filter(other => other !== row)
          })
        }
        await (options.pace ?? atOnce)(() =>
          mode.lock ? this.#underLock(deleter.lockFor(digit, mode.lock), mode.lock, run) : run(),
        )
        advance(batch.length)
      }
    })
  }

  /** Moving the claim aside ends the brief lock, so writers need not wait while the files in it are deleted. */
  async #underLock(name: LockName, maintenance: Lock, moveFilesOut: (lock: Lock) => Promise<void>): Promise<void> {
    await maintenance.assertHeld()
    const aside = maintenance.path(newToken())
    const isAside = await withBriefLock(this.writer, name, async lock => {
      await moveFilesOut(lock)
      const isMoved = await bestEffort(() => Promise.resolve(io.rename(lock.claim, aside)).then(() => true))
      // The lock's release would delete the files too, but tells nobody of a failure.
      if (!isMoved) await this.#deleteClaim(lock.claim)
      return isMoved
    })
    if (isAside) await this.#deleteClaim(aside)
  }

  async #deleteClaim(claim: string): Promise<void> {
    if (!(await runJob(deleteClaimJob, claim, this.#placement)))
      await attempt(claim, this.options.onFailure, () => removeTree(claim))
  }

  /** Whether the entry was dropped from the survey, and its records are still on disk. */
  #awaitsRemoval(entry: number): boolean {
    const { entries } = this.survey
    return entries.reason.get(entry) !== undefined && !entries.removed.get(entry)
  }

  #droppedIn(bucket: number): number[] {
    return this.survey.entriesOf(bucket).filter(entry => this.#awaitsRemoval(entry))
  }

  #spare(bucket: number): void {
    const { buckets } = this.survey
    for (const entry of this.#droppedIn(bucket)) this.survey.keep(entry)
    if (buckets.references.get(bucket) === 0) buckets.hold(bucket)
    buckets.state.set(bucket, 'tidy')
  }

  /** For an entry that is evicted for lack of use: what `wasUsedSince` needs to see a later read. */
  #unused(entry: number): BucketToDelete['unused'] {
    const { entries, blobs } = this.survey
    const reason = entries.reason.get(entry)
    const [blob] = reason === 'maxAge' || reason === 'maxSize' ? entries.blobsOf(entry) : []
    return blob === undefined ? undefined : { path: blobs.pathOf(blob), lastUse: blobs.lastUse.get(blob) }
  }

  #noteRemoval(entry: number, removed: Removed): void {
    const { entries, buckets, root } = this.survey
    entries.removed.set(entry, 1)
    buckets.state.set(entries.bucket.get(entry), 'tidy')
    announceChange(root, removed.key)
    if (entries.listed.get(entry)) this.options.onRemovedEntry(removed, entries.reason.get(entry) as Reason)
  }

  async #rewrite(bucket: number, lock?: Lock): Promise<void> {
    const { survey } = this
    const { buckets, entries } = survey
    const path = buckets.pathOf(bucket)
    const content = await unless(['ENOENT'], () => readBucket(path))
    if (!content || checksumOf(content) !== buckets.checksum.get(bucket)) return this.#spare(bucket)
    const { records } = content
    for (const entry of this.#droppedIn(bucket)) if (await wasUsedSince(this.#unused(entry))) survey.keep(entry)
    const first = buckets.firstEntry.get(bucket)
    const keys = currentRecords(records)
    const kept = new Set(
      keys.flatMap((current, slot) => (entries.reason.get(first + slot) ? [] : survey.usable(current))),
    )
    if (kept.size === records.length && buckets.state.get(bucket) === 'tidy') return
    const remaining = records.filter(record => kept.has(record))
    if (lock) await replaceBucket(this.writer, lock, buckets.hexOf(bucket) as KeyHash, remaining)
    else if (kept.size === 0) await removeFile(path)
    else return this.#spare(bucket)
    for (const entry of this.#droppedIn(bucket)) this.#noteRemoval(entry, keys[entry - first][0].fields)
    buckets.state.set(bucket, 'tidy')
  }
}
