// Tickets let a removal stop the loads of its key in every process, though it may leave no record for them to see.
// A load stores its value only while it has its ticket. Tickets are claims in `locks/`, where every version's
// maintenance removes those of dead processes.
import { readFile } from 'node:fs/promises'
import { join, sep } from 'node:path'
import { unless } from '../base/awaitable'
import { indexLock } from '../core/entries/bucket-write'
import { type EnclosingLoad, enclosingLoads } from '../core/locks/callbacks'
import { claimsIn, LASTING, Lock, locksFolder, patienceMark, removeClaim, waitForRelease } from '../core/locks/lock'
import { hashKey } from '../format/layout'
import { hold, newToken } from '../fs/claim'
import { pastDeletion } from '../fs/delete-pending'
import { listFolder } from '../fs/files'
import { io } from '../fs/io'
import { asCacheOwner, createFile, makeFolder, type Writer } from '../fs/writer'

/** `load` is for a load under way, and `wait` for a caller that waits for another process's load. */
type TicketKind = 'load' | 'wait'

const ticketsOf = (root: string, kind: TicketKind, key: string): string =>
  join(locksFolder(root), `${kind}-${hashKey(key).slice(0, 32)}`)

export async function takeTicket(writer: Writer, kind: TicketKind, key: string, timeout?: number): Promise<Lock> {
  const claim = ticketsOf(writer.root, kind, key) + sep + newToken() + patienceMark(timeout)
  const keyFile = kind === 'load' ? `${claim}${sep}key` : undefined
  const ticket = new Lock(claim, keyFile)
  hold(ticket.claim, LASTING)
  try {
    const owner = await asCacheOwner(writer)
    for (const path of [ticket.folder, claim]) await makeFolder(owner, path)
    if (keyFile) await unless(['ENOENT'], () => createFile(owner, keyFile, Buffer.from(key)))
    return ticket
  } catch (error) {
    await ticket.release()
    throw error
  }
}

async function revokeIn(folder: string, own: readonly EnclosingLoad[] = []): Promise<boolean> {
  const names = (await claimsIn(folder)).filter(name => !own.some(load => load.spares(name)))
  for (const name of names) await removeClaim(join(folder, name))
  return names.length > 0
}

/** Tells the callers that wait for this key's load to load for themselves. */
export async function dismissWaiters(root: string, key: string): Promise<void> {
  const folder = ticketsOf(root, 'wait', key)
  if (await pastDeletion(() => io.stat(folder))) await revokeIn(folder)
}

/** Once this resolves, each load of the key that had begun has either stored its value or never will, except the caller's `own`. */
export async function cancelLoads(root: string, key: string, own?: EnclosingLoad): Promise<void> {
  if (await revokeIn(ticketsOf(root, 'load', key), own && [own])) await waitForRelease(root, indexLock(hashKey(key)))
}

/** No ticket can be where something else has taken a folder's place. */
const NO_LOCKS = ['ENOENT', 'ENOTDIR', 'ELOOP']

/** `cancelLoads` for each key that matches, and for each whose name cannot be read. */
export async function cancelLoadsMatching(root: string, matches: (key: string) => boolean): Promise<void> {
  for (const name of await pastDeletion(() => listFolder(locksFolder(root), NO_LOCKS))) {
    if (!name.startsWith('load-')) continue
    const folder = join(locksFolder(root), name)
    const [ticket] = await claimsIn(folder, NO_LOCKS)
    if (!ticket) continue
    const keyFile = join(folder, ticket, 'key')
    const key = await unless(['ENOENT', 'EACCES'], () => pastDeletion(() => readFile(keyFile, 'utf8')))
    if (key && !matches(key)) continue
    await revokeIn(folder, enclosingLoads())
    await waitForRelease(root, indexLock(name.slice('load-'.length)))
  }
}
