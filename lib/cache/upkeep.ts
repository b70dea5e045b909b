// Calls that work on a whole cache or namespace.
import { sep } from 'node:path'
import { unless } from '../base/awaitable'
import { FILE_CONCURRENCY, forEach } from '../base/concurrency'
import { checkFlag, codedError } from '../base/errors'
import type { LongCallOptions } from '../base/progress'
import { measureDisk, pruneDisk, verifyDisk } from '../disk/maintenance'
import { type PruneOptions, prunePolicy, type VerifyOptions, verifyPolicy } from '../disk/maintenance-options'
import { cancelLoadsMatching } from '../disk/tickets'
import { type IndexRecord, isKept, isSamePut, type RecordTest, tombstone } from '../format/record'
import { tempFolder } from '../fs/temp'
import type { Removed } from '../maintain/deletions'
import type { PruneFailure, PrunePolicy, PruneReport } from '../maintain/prune'
import type { Reason } from '../maintain/survey/tables'
import type { Usage } from '../maintain/usage'
import type { VerifyStats } from '../maintain/verify'
import { runCall } from './calls/call'
import type { Keyspace } from './keyspace'
import type { Entry, KeyFilter } from './types'
import { deleteMatching } from './values/batch'
import { localRecords, recordTest } from './values/query'

/** A pass spares an entry that changes under it, though the change may be only a `touch`. */
const CLEAR_PASSES = 4

/** Somebody's leftover in `tmp/` holds no entry's data, and neither does a thing in a folder's place. */
const mayLeaveData = (root: string, { path, code }: PruneFailure): boolean =>
  !path.startsWith(tempFolder(root) + sep) && code !== 'ENOTDIR' && code !== 'ELOOP'

type Filter = ((record: IndexRecord) => unknown) | undefined

/** A namespace's filter is not asked about other keys, and keeps them. */
const within = (keyspace: Keyspace, filter: Filter): Filter =>
  filter && (record => !keyspace.owns(record) || filter(record))

/** What the command adds to a prune. `onRemoved` also hears of what a dry run would remove. */
export type PruneExtras = Pick<PrunePolicy, 'keep' | 'maxSize' | 'onRemoved'>

export function prune(keyspace: Keyspace, given?: PruneOptions<Entry>, extras: PruneExtras = {}): Promise<PruneReport> {
  return runCall(keyspace, 'prune', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const policy = prunePolicy(options, record => keyspace.entryOf(record))
    if (keyspace.parent && (policy.maxSize !== undefined || policy.maxAge !== undefined)) {
      throw codedError('EBADOPTION', 'maxSize and maxAge apply to the whole cache; prune that, or pass a filter')
    }
    const maxSize = policy.maxSize ?? (keyspace.parent ? undefined : shared.settings.maxSize)
    const withoutScopes = Boolean(keyspace.parent)
    const scoped = { ...policy, maxSize, withoutScopes, filter: within(keyspace, policy.filter), ...extras }
    if (policy.dryRun) return pruneDisk(shared, scoped)
    const onRemoved = (removed: Removed, reason: Reason): void => {
      shared.evicted(removed, reason)
      extras.onRemoved?.(removed, reason)
    }
    return shared.write(() => pruneDisk(shared, { ...scoped, onRemoved }))
  })
}

export function verify(keyspace: Keyspace, given?: VerifyOptions<Entry>): Promise<VerifyStats> {
  return runCall(keyspace, 'verify', undefined, given, async ({ options }) => {
    const { shared } = keyspace
    const policy = verifyPolicy(options, record => keyspace.entryOf(record))
    const scoped = { ...policy, withoutScopes: Boolean(keyspace.parent), filter: within(keyspace, policy.filter) }
    return shared.write(() => verifyDisk(shared, { ...scoped, onRemoved: shared.evicted }, options))
  })
}

export interface ClearOptions extends KeyFilter, LongCallOptions {
  /** Also delete the matching keys on the writable remotes. It lists each of them, and `flush` waits for the deletes. Default: false. */
  remotes?: boolean
}

/** The loads of these keys are cancelled. Their metadata is not known yet, so `where` does not count. */
function cancelClearedLoads(keyspace: Keyspace, { prefix, glob }: KeyFilter): Promise<void> {
  keyspace.shared.assertWritable()
  const covers = recordTest(keyspace, { prefix, glob }, () => true)
  return cancelLoadsMatching(keyspace.shared.root, key => covers(tombstone(key)))
}

/** Local by default: one machine does not empty what a team shares. */
export async function clear(keyspace: Keyspace, given?: ClearOptions): Promise<void> {
  const failures: unknown[] = []
  const { freeing } = await runCall(keyspace, 'clear', undefined, given, async call => {
    const { shared, options } = call
    const policy = { signal: options.signal, onProgress: options.onProgress, grace: 0 }
    const matches = recordTest(keyspace, options, isKept)
    const clearAtOnce = (): Promise<number> =>
      clearMatching(keyspace, matches, { ...policy, keys: options, isImpatient: true })
    if (checkFlag(options.remotes, 'remotes') && shared.tiers?.writable.length) {
      await cancelClearedLoads(keyspace, options)
      await deleteMatching(call, test => shared.tiers?.deletable(test, error => failures.push(error), options.signal))
    } else if ((await unless(['ELOCKED'], clearAtOnce)) !== undefined) return {}
    // Later calls wait for this one, so it removes the keys now, and frees their space once it has given up its turn.
    else await removeEach(keyspace, matches, options.signal)
    return { freeing: clearMatching(keyspace, () => false, policy) }
  })
  await freeing
  if (failures.length > 0) throw failures[0]
}

/** The Keyv adapter's clear. It also hides what read-only remotes have, and passes over a remote that fails. */
export function clearWithRemotes(keyspace: Keyspace): Promise<void> {
  return runCall(keyspace, 'clear', undefined, {}, async call => {
    await cancelClearedLoads(keyspace, {})
    await deleteMatching(call, test => call.shared.tiers?.onlyRemote(test))
  })
}

/** It needs no maintenance lock, and leaves the content. */
function removeEach(keyspace: Keyspace, matches: RecordTest, signal?: AbortSignal): Promise<void> {
  return keyspace.shared.write(async write => {
    for await (const records of localRecords(keyspace, matches, signal, 'kept'))
      await forEach(records, FILE_CONCURRENCY, async ({ fields }) => {
        let isRemoved = false
        const rewrite = (history: IndexRecord[]): [] | undefined => {
          const newest = history.at(-1)
          isRemoved = newest !== undefined && isSamePut(newest.fields, fields) && matches(newest)
          return isRemoved ? [] : undefined
        }
        await write.commit({ key: fields.key, rewrite })
        if (isRemoved) keyspace.shared.events.emit('delete', { key: fields.key })
      })
  })
}

/** Removes the entries that match, with their content. Gives the bytes of disk that this freed. */
export async function clearMatching(
  keyspace: Keyspace,
  matches: RecordTest,
  {
    keys,
    onCleared,
    ...given
  }: Pick<PrunePolicy, 'signal' | 'onProgress' | 'grace' | 'dryRun' | 'isImpatient'> & {
    /** The keys whose loads are cancelled. */
    keys?: KeyFilter
    onCleared?: (fullKey: string) => void
  },
): Promise<number> {
  const { shared } = keyspace
  if (keys && !given.dryRun) await cancelClearedLoads(keyspace, keys)
  const onRemoved = (removed: Removed, reason: Reason): void => {
    if (reason === 'filtered') onCleared?.(removed.key)
    if (given.dryRun) return
    if (reason === 'filtered') shared.events.emit('delete', { key: removed.key })
    else shared.evicted(removed, reason)
  }
  const run = async (): Promise<number> => {
    let freed = 0
    for (let pass = 0; pass < CLEAR_PASSES; pass++) {
      let found = 0
      const filter = (record: IndexRecord): boolean => {
        const goes = matches(record)
        if (goes) found++
        return !goes
      }
      const policy = { ...given, tempGrace: Infinity, withoutScopes: true, filter, onRemoved }
      const { failures, removedBy, freedSize } = await pruneDisk(shared, policy)
      const failure = failures.find(each => mayLeaveData(shared.root, each))
      if (failure) throw Object.assign(new Error(failure.message), failure)
      freed += freedSize
      if (given.dryRun || removedBy.filtered === found) break
    }
    return freed
  }
  return given.dryRun ? run() : shared.write(run)
}

export function usage(keyspace: Keyspace, given?: LongCallOptions): Promise<Usage> {
  return runCall(keyspace, 'usage', undefined, given, async ({ options }) => {
    const { signal, onProgress } = options
    const filter: RecordTest | undefined = keyspace.parent && (record => keyspace.owns(record))
    const measured = await measureDisk(keyspace.shared, { signal, onProgress, filter })
    for (const entry of measured.largest) entry.key = entry.key.slice(keyspace.prefix.length)
    return measured
  })
}
