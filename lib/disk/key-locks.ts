// The locks under which the user's code makes a key's value, once for all processes.
import { LASTING, liveClaims, Lock, type LockName, tryLock, withLock } from '../core/locks/lock'
import { hashKey } from '../format/layout'
import { Disk } from './disk'

type LockingCall = 'fetch' | 'update' | 'extract'

/** Older releases take the locks of `fetch` and `update` too, under these names. */
function lockOf(call: LockingCall, key: string, patience?: number): LockName {
  const id = hashKey(key).slice(0, 32)
  const [name, slot] = call === 'extract' ? [call, `${id}.`] : [`${call}-${id}`]
  return { name, slot, staleAfter: LASTING, isFile: true, patience }
}

/** `undefined` if another caller is loading the key. The caller releases the lock. */
export const tryFetchLock = (disk: Disk, key: string, timeout?: number): Promise<Lock | undefined> =>
  tryLock(disk.unsyncedWriter(), lockOf('fetch', key, timeout))

/** The claims of the caller that is loading the key, and of those that are trying to. */
export const fetchClaims = (disk: Disk, key: string): Promise<string[]> => liveClaims(disk.root, lockOf('fetch', key))

export function withKeyLock<T>(
  disk: Disk,
  call: LockingCall,
  key: string,
  work: () => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  return withLock(disk.unsyncedWriter(), lockOf(call, key), work, signal)
}
