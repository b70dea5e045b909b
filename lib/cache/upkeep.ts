// Calls that work on a whole cache or namespace.
import { type PruneOptions, type VerifyOptions, prunePolicy, verifyPolicy } from '../api/maintenance'
import type { IndexRecord } from '../entries/record'
import { codedError } from '../errors'
import type { LongCallOptions } from '../io/progress'
import { targetOf } from '../io/target'
import { type PruneReport, pruneCache } from '../maintain/prune'
import { type Usage, measureUsage } from '../maintain/usage'
import { type VerifyStats, verifyCache } from '../maintain/verify'
import type { Entry } from './types'
import type { View } from './view'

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
  const {
    failures: [failure],
  } = await core.write(() =>
    pruneCache(targetOf(core.root), {
      signal,
      onProgress,
      grace: 0,
      tempGrace: Infinity,
      filter: record => !view.owns(record),
      onRemoved: (record, reason) =>
        reason === 'filtered' ? core.events.emit('delete', { key: record.fields.key }) : core.evicted(record, reason),
    }),
  )
  if (failure) throw Object.assign(new Error(failure.message), failure)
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
