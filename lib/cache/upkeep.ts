// Calls that work on a whole cache or namespace.
import { type PruneOptions, type VerifyOptions, prunePolicy, verifyPolicy } from '../api/maintenance'
import { codedError } from '../base/errors'
import type { LongCallOptions } from '../base/progress'
import type { IndexRecord } from '../entries/record'
import { targetOf } from '../files/writer'
import { type PruneReport, pruneCache } from '../maintain/prune'
import type { Reason } from '../maintain/survey'
import { type Usage, measureUsage } from '../maintain/usage'
import { type VerifyStats, verifyCache } from '../maintain/verify'
import type { View } from './keyspace'
import type { Entry } from './types'

/** A pass spares an entry that changes under it, though the change may be only a `touch`. */
const CLEAR_PASSES = 4

type Filter = ((record: IndexRecord) => unknown) | undefined

/** A namespace's filter is not asked about other keys, and keeps them. */
const within = (view: View, filter: Filter): Filter => filter && (record => !view.owns(record) || filter(record))

export async function prune(view: View, options: PruneOptions<Entry> = {}): Promise<PruneReport> {
  const { core } = view
  view.assertOpen()
  const policy = prunePolicy(options, record => view.entryOf(record))
  if (view.parent && (policy.maxSize !== undefined || policy.maxAge !== undefined)) {
    throw codedError('EBADOPTION', 'maxSize and maxAge apply to the whole cache; prune that, or pass a filter')
  }
  const maxSize = policy.maxSize ?? (view.parent ? undefined : core.settings.maxSize)
  const scoped = { ...policy, maxSize, filter: within(view, policy.filter), onRemoved: core.evicted }
  return policy.dryRun
    ? pruneCache(targetOf(core.root), scoped)
    : core.write(() => pruneCache(targetOf(core.root), scoped))
}

export async function verify(view: View, options: VerifyOptions<Entry> = {}): Promise<VerifyStats> {
  const { core } = view
  view.assertOpen()
  const policy = verifyPolicy(options, record => view.entryOf(record))
  const target = targetOf(core.root, { uid: options.uid, gid: options.gid })
  return core.write(() =>
    verifyCache(target, { ...policy, filter: within(view, policy.filter), onRemoved: core.evicted }),
  )
}

/** Local only: one machine does not empty what a team shares. */
export async function clear(view: View, { signal, onProgress }: LongCallOptions = {}): Promise<void> {
  const { core } = view
  view.assertOpen()
  const onRemoved = (record: IndexRecord, reason: Reason): void =>
    reason === 'filtered' ? core.events.emit('delete', { key: record.fields.key }) : core.evicted(record, reason)
  await core.write(async target => {
    for (let pass = 0; pass < CLEAR_PASSES; pass++) {
      let found = 0
      const filter = (record: IndexRecord): boolean => {
        if (view.owns(record)) found++
        return !view.owns(record)
      }
      const policy = { signal, onProgress, grace: 0, tempGrace: Infinity, filter, onRemoved }
      const { failures, removedBy } = await pruneCache({ ...target, durable: false }, policy)
      if (failures.length > 0) throw Object.assign(new Error(failures[0].message), failures[0])
      if (removedBy.filtered === found) return
    }
  })
}

export async function usage(view: View, options: LongCallOptions = {}): Promise<Usage> {
  view.assertOpen()
  const { signal, onProgress } = options
  const measured = await measureUsage(view.core.root, {
    signal,
    onProgress,
    filter: view.parent && (record => view.owns(record)),
  })
  for (const entry of measured.largest) entry.key = entry.key.slice(view.scope.prefix.length)
  return measured
}
