// The sweep phase: deletes what a survey no longer holds, beside any number of writers.
import { unless } from '../base/awaitable'
import { FILE_CONCURRENCY, forEach, inBatches } from '../base/concurrency'
import { hasCode } from '../base/errors'
import { track } from '../base/progress'
import type { Digest } from '../content/digest'
import { contentLock, openRescueLog, pinnedDigests } from '../content/pins'
import { lastUseOf } from '../content/read'
import { readBucket } from '../entries/bucket-file'
import { announceChange } from '../entries/changes'
import { currentRecords } from '../entries/current'
import { journalRecords, recoverNow } from '../entries/journal'
import { treeFilesOf } from '../entries/manifest'
import type { IndexRecord } from '../entries/record'
import { indexLock, replaceBucket } from '../entries/rewrite'
import { isSystemError, removeFile, removeIfEmpty, removeTree } from '../files/files'
import { io, pooledIo } from '../files/io'
import type { Writer } from '../files/writer'
import { type Lock, type LockName, withBriefLock } from '../locks/lock'
import { type OnFailure, attempt } from './attempt'
import { type Blob, digestOfBlob } from './survey/tables'
import { type Item, pathOf } from './survey/ledger'
import { type Bucket, type Entry, Survey, type SurveyOptions, checksumOf, keyHashOf } from './survey/survey'

/** Deletions under one hold of a lock: a few milliseconds, which is what a writer may have to wait. */
const BATCH = 64

export const DISK_FULL = ['ENOSPC', 'EDQUOT']

export interface SweepOptions extends SurveyOptions {
  /** Called for each entry once its records are gone. */
  onRemovedEntry: (entry: Entry, record: IndexRecord) => void
  onRemovedBlob: (blob: Blob) => void
  /** Called for what could not be deleted. The sweep goes on. */
  onFailure: OnFailure
}

/** What writers are about to refer to. */
export async function claimedDigests(root: string): Promise<Digest[]> {
  // In the order that a commit moves through them: pins, the journal, and then the index.
  let digests = await pinnedDigests(root)
  for (const record of await journalRecords(root)) {
    digests = digests.concat(record.digests, (await treeFilesOf(root, record)) ?? [])
  }
  return digests
}

function byFirstDigit<T extends Item>(items: T[]): [string, T[]][] {
  const groups = new Map<string, T[]>()
  for (const item of items) {
    const digit = (item.parent?.parent as Item).name[0]
    if (groups.get(digit)?.push(item) === undefined) groups.set(digit, [item])
  }
  return [...groups]
}

export class Sweep {
  /** True if a sweep without locks stopped at its ration. */
  cutShort = false

  private constructor(
    private readonly writer: Writer,
    readonly survey: Survey,
    private readonly options: SweepOptions,
    private readonly newlyClaimed: () => Promise<Digest[]>,
    private readonly lockOrRation: Lock | number,
  ) {}

  /**
   * Surveys the cache under the maintenance lock. On a disk too full to make a lock, pass a number in its place:
   * the sweep then runs unannounced and deletes only that many of each kind, to make room for a proper one.
   */
  static async begin(writer: Writer, lockOrRation: Lock | number, options: SweepOptions): Promise<Sweep> {
    const { root } = writer
    await recoverNow(root)
    const newlyClaimed =
      typeof lockOrRation === 'number' ? () => pinnedDigests(root) : await openRescueLog(writer, lockOrRation)
    const claimed = await claimedDigests(root)
    const survey = await new Survey(root, options).run()
    survey.claim(claimed)
    return new Sweep(writer, survey, options, newlyClaimed, lockOrRation)
  }

  /** Removes the records of dropped entries. An entry that was written or read since the survey is kept after all. */
  async removeRecords(isDue: (bucket: Bucket) => boolean): Promise<void> {
    const due = this.survey.buckets.filter(bucket => isDue(bucket) || bucket.entries.some(entry => entry.reason))
    await this.#inBatches('removing records', due, indexLock, {
      remove: (bucket, lock) => this.#rewrite(bucket, lock),
      spare: bucket => this.#spare(bucket),
    })
  }

  /** Removes the blobs that nothing holds, and the corrupt ones. */
  async removeBlobs(): Promise<void> {
    const { survey } = this
    const isGarbage = (blob: Blob): boolean => !blob.claimed && (blob.holds === 0 || blob.state === 'corrupt')
    await this.#inBatches(
      'removing content',
      survey.blobs.where(isGarbage),
      (digit, { claim }) => contentLock(claim, digit),
      {
        prepare: async () => survey.claim(await this.newlyClaimed()),
        remove: async (blob, lock) => {
          if (!isGarbage(blob)) return
          await removeFile(lock ? await lock.takeAway(pathOf(blob)) : pathOf(blob), pooledIo)
          announceChange(survey.root, digestOfBlob(blob))
          this.options.onRemovedBlob(blob)
        },
        spare: blob => survey.ledger.hold(blob),
      },
    )
  }

  /** Needs no lock: only an empty folder can be removed, and a writer that loses one makes it again. */
  async removeEmptyFolders(): Promise<void> {
    const { ledger, folders, drafts } = this.survey
    for (const draft of drafts) await attempt(draft, this.options.onFailure, () => removeTree(draft))
    const depthOf = (item: Item): number => (item.parent ? depthOf(item.parent) + 1 : 0)
    const unheld = folders.filter(folder => folder.holds === 0)
    const advance = track(this.options, 'removing folders', 'items', unheld.length)
    for (const depth of [...new Set(unheld.map(depthOf))].sort((a, b) => b - a)) {
      await forEach(
        unheld.filter(folder => depthOf(folder) === depth),
        FILE_CONCURRENCY,
        async folder => {
          await this.#attempt(
            folder,
            () => ledger.hold(folder),
            async () => {
              // A symlink to a folder is somebody's arrangement, and stays.
              if (folder.holds === 0 && !(await unless(['ENOTDIR'], () => removeIfEmpty(pathOf(folder), pooledIo))))
                ledger.hold(folder)
            },
          )
          advance()
        },
      )
    }
  }

  async #attempt(item: Item, spare: () => void, remove: () => Promise<void>): Promise<void> {
    try {
      await remove()
    } catch (error) {
      const needsRoom = typeof this.lockOrRation !== 'number' && hasCode(error, ...DISK_FULL)
      if (!isSystemError(error) || hasCode(error, 'ELOCKLOST') || needsRoom) throw error
      spare()
      this.options.onFailure(error, pathOf(item))
    }
  }

  async #inBatches<T extends Item>(
    phase: string,
    items: T[],
    lockFor: (digit: string, maintenance: Lock) => LockName,
    steps: { prepare?: () => Promise<void>; remove: (item: T, lock?: Lock) => Promise<void>; spare: (item: T) => void },
  ): Promise<void> {
    const { lockOrRation } = this
    const beyondRation = typeof lockOrRation === 'number' ? items.splice(lockOrRation) : []
    beyondRation.forEach(steps.spare)
    this.cutShort ||= beyondRation.length > 0
    const advance = track(this.options, phase, 'items', items.length)
    for (const [digit, group] of byFirstDigit(items)) {
      for (const batch of inBatches(group, BATCH)) {
        const left = new Set(batch)
        const run = async (lock?: Lock): Promise<void> => {
          await steps.prepare?.()
          await forEach([...left], FILE_CONCURRENCY, async item => {
            await this.#attempt(
              item,
              () => steps.spare(item),
              () => steps.remove(item, lock),
            )
            left.delete(item)
          })
        }
        await (typeof lockOrRation === 'number' ? run() : withBriefLock(this.writer, lockFor(digit, lockOrRation), run))
        advance(batch.length)
      }
    }
  }

  #spare(bucket: Bucket): void {
    for (const entry of bucket.entries) if (entry.reason) this.survey.keep(entry)
    if (bucket.holds === 0) this.survey.ledger.hold(bucket)
    bucket.state = 'tidy'
  }

  async #wasUsedSince({ reason, blobs: [blob] }: Entry): Promise<boolean> {
    const stat = blob && (reason === 'maxAge' || reason === 'maxSize') ? await io.stat(pathOf(blob)) : undefined
    return stat !== undefined && lastUseOf(stat) > blob.lastUse
  }

  async #rewrite(bucket: Bucket, lock?: Lock): Promise<void> {
    const { survey } = this
    const path = pathOf(bucket)
    const content = await unless(['ENOENT'], () => readBucket(path))
    if (!content || checksumOf(content) !== bucket.checksum) return this.#spare(bucket)
    const { records } = content
    for (const entry of bucket.entries) if (await this.#wasUsedSince(entry)) survey.keep(entry)
    const keys = currentRecords(records)
    const kept = new Set(keys.flatMap((current, slot) => (bucket.entries[slot].reason ? [] : survey.usable(current))))
    if (kept.size === records.length && bucket.state === 'tidy') return
    if (lock)
      await replaceBucket(
        this.writer,
        lock,
        keyHashOf(bucket),
        records.filter(record => kept.has(record)),
      )
    else if (kept.size === 0) await removeFile(path)
    else return this.#spare(bucket)
    bucket.entries.forEach((entry, slot) => {
      if (!entry.reason) return
      announceChange(survey.root, keys[slot][0].fields.key)
      this.options.onRemovedEntry(entry, keys[slot][0])
    })
    bucket.entries = bucket.entries.filter(entry => !entry.reason)
    bucket.state = 'tidy'
  }
}
