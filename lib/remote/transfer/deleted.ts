// Respecting what other machines have deleted. A delete leaves nothing on a remote, so it looks the same as a write
// that never arrived. A local record's `seenOn` tells the two apart: it is the proof that the remote once had the entry.
import { readdir } from 'node:fs/promises'
import { unless } from '../../base/awaitable'
import { codedError } from '../../base/errors'
import { abortable } from '../../base/wait'
import type { Rewrite } from '../../disk/commit'
import { Disk } from '../../disk/disk'
import { bucketName, hashKey } from '../../format/layout'
import { amend, type IndexRecord, isSamePut, storedAtOf, tombstone } from '../../format/record'
import { hasObject, readKeys } from '../objects'
import type { Remote } from '../remote'

/** Makes a change to a record alone, such as a touch, to another machine's record of the same bytes, if it still applies. */
export type Redo = (theirs: IndexRecord) => IndexRecord | undefined

/** What tells a record from the key's others, without the expiry and permissions that a server may add. */
function versionOf({ fields: { time, metadata } }: IndexRecord): string {
  return JSON.stringify([
    time,
    typeof metadata === 'object' ? { ...metadata, permissions: undefined } : (metadata ?? {}),
  ])
}

/**
 * What an amended record may send without undoing another machine's change: the local record, the remote's own with
 * the change made again, or nothing. A remote that may not be read can only say that it has the key.
 */
export async function amendmentFor(
  remote: Remote,
  disk: Disk,
  { fields }: IndexRecord,
  redo: Redo,
): Promise<IndexRecord | 'local' | 'nothing'> {
  if (!remote.settings.readable) return (await hasObject(remote, bucketName(hashKey(fields.key)))) ? 'local' : 'nothing'
  const [{ record: theirs, error }] = await readKeys(remote, [fields.key], undefined, true)
  if (error) throw error
  if (theirs?.fields.integrity !== fields.integrity) return 'nothing'
  const history = await disk.history(hashKey(fields.key))
  const version = versionOf(theirs)
  if (history.some(own => versionOf(own) === version)) return 'local'
  // Later than the local record, which lacks their change and so must lose to it in a refresh or a push.
  const time = Math.max(fields.time, theirs.fields.time) + 1
  const redone = redo(theirs)
  return redone ? { ...amend(redone, { time }), variants: theirs.variants } : 'nothing'
}

/** Notes that the remote has the entry, unless the key has been written since. */
export async function noteSeen(disk: Disk, remote: Remote, { fields }: IndexRecord): Promise<void> {
  const rewrite: Rewrite['rewrite'] = records => {
    const newest = records.at(-1)
    return newest && isSamePut(newest.fields, fields) ? records.with(-1, { ...newest, seenOn: remote.id }) : undefined
  }
  await disk.commit({ key: fields.key, rewrite })
}

/** False for a remote folder that is absent or empty, as an unmounted share is. With `isNeeded` that is an error. */
export async function isMounted({ store }: Remote, isNeeded: boolean, signal: AbortSignal): Promise<boolean> {
  const folder = store.directories?.[0]
  if (!folder || (await abortable(signal, async () => unless(['ENOENT', 'ENOTDIR'], () => readdir(folder))))?.length)
    return true
  if (isNeeded) throw codedError('ENOENT', `${folder} is absent or empty. Check that it is mounted`)
  return false
}

/** Whether a remote's miss proves a delete. */
export async function confirmDeleted(remote: Remote, { fields }: IndexRecord): Promise<boolean> {
  if (!remote.store.directories) return true
  try {
    await remote.call(({ signal }) => isMounted(remote, true, signal))
    // The folder may have come back only since the miss.
    const [{ record, error }] = await readKeys(remote, [fields.key])
    if (error) throw error
    return record?.fields.integrity !== fields.integrity
  } catch (error) {
    remote.report('get', error, fields.key)
    return false
  }
}

/** Removes the local copy of an entry, unless the key has been written since. */
export async function hideDeleted(disk: Disk, { fields }: IndexRecord): Promise<void> {
  // Dated just before the put and not now. So it hides no later put by a machine whose clock is behind ours, nor this
  // put if the remote turns out to have it after all.
  await disk.commit({
    record: amend(tombstone(fields.key), { time: storedAtOf(fields) - 1 }),
    decide: (newest, removal) => (newest?.seenOn && isSamePut(newest.fields, fields) ? removal : undefined),
    keepsTime: true,
    isLocal: true,
  })
}
