// Decides which entries of a survey are to go, and in what order.
import { DAY } from '../base/units'
import { listNotes, outboxFolder } from '../core/entries/outbox'
import { yieldIfDue } from '../fs/pacer'
import type { Copies } from './copies'
import { attempt, warnOfFailure } from './doubt'
import type { Copy } from './extension'
import { isLinkedByProject } from './survey/links'
import { Survey } from './survey/survey'
import { eachRow, rowsWhere } from './survey/tables'

export interface Limits {
  maxSize?: number
  /** Evict only above this size, and then down to `maxSize`. The entry that was written last stays whatever its size. */
  evictAbove?: number
  /** What was just loaded is evicted only above this size. Default: `maxSize`. */
  cap?: number
  maxAge?: number
  /** Entries that have lost their content stay, and so do old records and leftovers. */
  onlyExpired?: boolean
  /** Orphans younger than this stay. */
  grace: number
}

/** Added to a last use, it ranks an entry after all others: 557 years, in milliseconds. */
const LINKED_RANK = 2 ** 44
const UNSENT_RANK = 2 * LINKED_RANK

/** A loaded folder is read through its copy, which the cache does not notice. It is taken to be in use for this long. */
const LOADED_FOR = DAY

/**
 * The entries in eviction order: expired ones first, then the least recently used, then those that a project links to,
 * and last those that a remote has yet to get. It is a heap, because sorting millions would block the event loop,
 * and most are never taken.
 */
async function oldestFirst(
  survey: Survey,
  isSpared: (entry: number) => boolean,
  isUnsent: (entry: number) => boolean,
): Promise<{ left: number; take(): number }> {
  const { entries, blobs } = survey
  const rows = await rowsWhere(entries.length, entry => !entries.reason.get(entry) && !isSpared(entry))
  // Ranks move with their rows, because looking each up in a large table misses the processor's cache.
  const ranks = new Float64Array(rows.length)
  await eachRow(rows.length, at => {
    const lastUse = entries.lastUse.get(rows[at])
    // Below zero for an expired entry, and still rising with its last use.
    ranks[at] = entries.stale.get(rows[at]) ? -1 / (1 + lastUse) : lastUse + (isUnsent(rows[at]) ? UNSENT_RANK : 0)
  })
  for (let at = 0; blobs.hasOutsideLinks && at < rows.length; at++) {
    if (ranks[at] >= 0 && entries.needed.get(rows[at]) > 0 && (await isLinkedByProject(survey, rows[at])))
      ranks[at] += LINKED_RANK
    if (at % 256 === 255) await yieldIfDue()
  }
  /** Puts the row that is at `from` in its place at or below `at`. */
  const sink = (at: number, from = at): void => {
    const row = rows[from]
    const rank = ranks[from]
    for (let child = 2 * at + 1; child < heap.left; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.left && ranks[child + 1] < ranks[child]) child++
      if (ranks[child] >= rank) break
      rows[at] = rows[child]
      ranks[at] = ranks[child]
    }
    rows[at] = row
    ranks[at] = rank
  }
  const take = (): number => {
    const oldest = rows[0]
    sink(0, --heap.left)
    return oldest
  }
  const heap = { left: rows.length, take }
  await eachRow(rows.length, step => sink(rows.length - 1 - step))
  return heap
}

/** Keeps recent content that no entry names: stock npm publishes content before its record, and pins nothing. */
async function holdYoungOrphans({ entries, blobs }: Survey, since: number): Promise<void> {
  const isNamed = new Uint8Array(blobs.length)
  await eachRow(entries.length, entry => {
    if (entries.reason.get(entry)) for (const blob of entries.blobsOf(entry)) isNamed[blob] = 1
  })
  await eachRow(blobs.length, blob => {
    if (blobs.references.get(blob) === 0 && blobs.lastUse.get(blob) > since && !isNamed[blob]) blobs.hold(blob)
  })
}

/** Drops up to `most` entries for `maxSize`, and is false once none had to go. */
export type DropMore = (most?: number) => Promise<boolean>

/** Applies all the limits to a survey, but for the eviction of entries by `maxSize`: it returns the function for that. */
export async function plan(
  survey: Survey,
  limits: Limits,
  copies: Copies,
  removeCopy: (copy: Copy) => Promise<boolean>,
): Promise<DropMore> {
  const { blobs, entries } = survey
  const { maxSize = Infinity, maxAge = Infinity, grace, evictAbove = maxSize, cap = maxSize } = limits
  const now = Date.now()
  if (limits.onlyExpired)
    await eachRow(entries.length, entry => entries.reason.get(entry) === 'damaged' && survey.keep(entry))
  if (grace > 0) await holdYoungOrphans(survey, now - grace)
  const notes = (await attempt(outboxFolder(survey.root), warnOfFailure, () => listNotes(survey.root))) ?? []
  const unsent = new Set<string>(notes.map(({ keyHash }) => keyHash))
  const isUnsent = (entry: number): boolean =>
    unsent.size > 0 && unsent.has(survey.buckets.hexOf(entries.bucket.get(entry)))
  await eachRow(entries.length, entry => {
    if (!entries.reason.get(entry) && now - entries.lastUse.get(entry) > maxAge && !isUnsent(entry))
      survey.drop(entry, 'maxAge')
  })
  if (copies.counted > evictAbove) await copies.dropUntil(maxSize, removeCopy)
  if (copies.counted <= evictAbove) return () => Promise.resolve(false)
  const newest = limits.evictAbove === undefined ? undefined : survey.newest?.entry
  const { last } = copies
  const manifest = last && Math.abs(now - last.loadedAt) < LOADED_FOR ? blobs.find(last.digest) : undefined
  const isLoaded = (entry: number): boolean =>
    entry !== newest && !entries.stale.get(entry) && entries.blobsOf(entry)[0] === manifest
  const loaded = manifest === undefined ? [] : [...(await rowsWhere(entries.length, isLoaded))]
  const spared = new Set([newest, ...loaded])
  const candidates = await oldestFirst(survey, entry => spared.has(entry), isUnsent)
  return async (most = Infinity) => {
    let dropped = 0
    for (; copies.counted > maxSize && dropped < most; dropped++) {
      const entry = candidates.left > 0 ? candidates.take() : copies.counted > cap ? loaded.pop() : undefined
      if (entry === undefined) break
      if (!entries.reason.get(entry)) survey.drop(entry, 'maxSize')
      if (dropped % 256 === 255) await yieldIfDue()
    }
    return dropped > 0
  }
}
