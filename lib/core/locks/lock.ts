// Locks between processes. A contender makes its own folder in `locks/<name>/`, then looks: if it is alone, it holds.
// Every change that a lock guards is a rename into or out of that folder. So removing the folder ends the holder's
// power at once, and a lock can be taken from a frozen holder without waiting to learn whether it will wake.
import { basename, dirname, join, resolve, sep } from 'node:path'
import { after, type Awaitable, unless } from '../../base/awaitable'
import { codedError, hasCode } from '../../base/errors'
import { KeyedLimiter } from '../../base/limiter'
import { backoff, poll, retry } from '../../base/retry'
import { MINUTE, SECOND } from '../../base/units'
import { hold, isClaim, isDraftName, newToken, releaseClaim, type StaleAfter } from '../../fs/claim'
import { pastDeletion } from '../../fs/delete-pending'
import { bestEffort, listFolder, moveFile, optional, removeIfEmpty, removeTree } from '../../fs/files'
import { io } from '../../fs/io'
import { asCacheOwner, createFile, creating, inRoot, makeFolder, type Writer, writerFor } from '../../fs/writer'
import { isAbandoned, rewindHeartbeat } from './liveness'
import { watchWait } from './waits'

/** For locks held for milliseconds, which writers wait for. */
export const BRIEF: StaleAfter = { unseen: 3 * SECOND, frozen: 3 * SECOND }
/** For locks held through long work, which is costly to do twice. */
export const LASTING: StaleAfter = { unseen: 15 * SECOND, frozen: 10 * MINUTE }
/** For long work that nobody asked for. Its program may be blocked in `spawnSync`, on the very child that waits. */
const BACKGROUND: StaleAfter = { ...LASTING, frozen: 4 * SECOND }
/** Ends the name of such a claim. Older releases read past it, and wait as they do for any holder. */
const BACKGROUND_MARK = '.background'
/** Ends the name of a claim whose holder may be frozen for `ms`, as a loader is in a long `spawnSync`. */
export const patienceMark = (ms = 0): string =>
  ms > LASTING.frozen ? `.for-${Math.ceil(Math.min(ms, Number.MAX_SAFE_INTEGER))}` : ''

const MAX_POLL_MS = 40
/** A lock is lost only by being frozen for seconds, or by the cache being deleted. */
const LOST_LOCK_RETRIES = 5

export interface LockName {
  name: string
  staleAfter: StaleAfter
  /** The claim of another lock, which this one then ends with. */
  within?: string
  /** The claim is a file, which costs a fraction of what a folder does, so no change can be made through the lock. */
  isFile?: boolean
  /** Tells this lock from others of the same name, whose folder it shares and leaves in place. */
  slot?: string
  /** Others may take the lock from this holder once it has been frozen for a few seconds. */
  givesWay?: boolean
  /** The milliseconds that this holder's work may take. It keeps the lock for that long, even if it is frozen. */
  patience?: number
}

export function stateFolder(root: string): string {
  return inRoot(root, 'hashkeep-v1')
}

export function locksFolder(root: string): string {
  return `${stateFolder(root)}${sep}locks`
}

function lockFolder(root: string, { name, within = locksFolder(root) }: LockName): string {
  return within + sep + name
}

/** One cheap call, for the write path. False means that nobody holds the lock or is about to. */
export function mayBeLocked(root: string, lock: LockName): Awaitable<boolean> {
  return after(
    pastDeletion(() => io.stat(lockFolder(root, lock))),
    Boolean,
  )
}

/**
 * A claim that cannot be emptied, because its files linger or are another user's, moves to a lock that nobody takes.
 * Maintenance finds it there later.
 */
export async function removeClaim(claim: string): Promise<void> {
  if (await unless(['EACCES'], () => pastDeletion(() => removeTree(claim)))) return
  const locks = dirname(dirname(claim))
  const stat = await io.stat(locks)
  if (!stat) return
  const aside = join(locks, 'lingering', basename(claim))
  // As open to other users as the folder that it is in.
  const umask = ~stat.mode & 0o077
  await makeFolder(await asCacheOwner(writerFor(locks, { umask })), dirname(aside))
  await unless(['ENOENT'], () => moveFile(claim, aside))
}

/** The names of the claims in a folder that comes and goes with them. Files that the system adds are left out. */
export async function claimsIn(folder: string, absent?: string[]): Promise<string[]> {
  return (await pastDeletion(() => listFolder(folder, absent))).filter(isClaim)
}

function staleAfterOf(claim: string, { staleAfter }: LockName): StaleAfter {
  const patience = /\.for-(\d+)$/.exec(claim)
  return patience ? { ...staleAfter, frozen: +patience[1] } : claim.endsWith(BACKGROUND_MARK) ? BACKGROUND : staleAfter
}

/** The folders of the lock's holder and contenders. Abandoned ones are removed on the way. */
export async function liveClaims(root: string, lock: LockName): Promise<string[]> {
  const folder = lockFolder(root, lock)
  const live = []
  for (const name of (await claimsIn(folder)).filter(name => name.startsWith(lock.slot ?? ''))) {
    const claim = folder + sep + name
    if (await isAbandoned(claim, staleAfterOf(claim, lock))) await removeClaim(claim)
    // A draft contends only once it has its name, and its maker looks for others after that.
    else if (!isDraftName(name)) live.push(claim)
  }
  for (const claim of live) await rewindHeartbeat(claim)
  if (live.length === 0 && !lock.slot) await bestEffort(() => removeIfEmpty(folder))
  return live
}

/** Returns once whoever holds the lock now has finished. Later holders are not waited for. */
export async function waitForRelease(root: string, lock: LockName, signal?: AbortSignal): Promise<void> {
  let holders: string[] | undefined
  const noteWait = lock.staleAfter === BRIEF ? undefined : watchWait()
  const areGone = async (): Promise<boolean> => {
    const live = await liveClaims(root, lock)
    holders = holders?.filter(claim => live.includes(claim)) ?? live
    noteWait?.(holders)
    return holders.length === 0
  }
  await poll(areGone, { delay: backoff(1, MAX_POLL_MS, Math.SQRT2), signal })
}

export class Lock {
  constructor(
    readonly claim: string,
    /** The one file that the claim is, or holds. */
    private readonly file?: string,
    private readonly keepsFolder = false,
  ) {}

  get folder(): string {
    return dirname(this.claim)
  }

  /** A path that exists only while the lock is held. */
  path(name: string): string {
    return this.claim + sep + name
  }

  /** Runs a call on such a path, and reports ELOCKLOST if it failed because the lock was taken away. */
  async guard<T>(call: () => Awaitable<T>): Promise<T> {
    try {
      return await call()
    } catch (error) {
      if (hasCode(error, 'ENOENT')) await this.assertHeld()
      throw error
    }
  }

  async assertHeld(): Promise<void> {
    if (await pastDeletion(() => io.stat(this.claim))) return
    throw codedError('ELOCKLOST', `The lock ${this.folder} was taken over or deleted while it was held`)
  }

  /** Takes `path` from its place, unless the lock is lost, and returns where the caller finds it to delete it. */
  async moveOut(path: string): Promise<string> {
    const taken = this.path(newToken())
    try {
      await unless(['ENOENT'], () => this.guard(() => moveFile(path, taken)))
      return taken
    } catch (error) {
      if (!hasCode(error, 'EXDEV')) throw error
      // It is on another file system, so a last look at the lock must do.
      await this.assertHeld()
      return path
    }
  }

  async release(): Promise<void> {
    await bestEffort(async () => {
      const { claim, file } = this
      const isUnlinked = file && (await optional(() => io.unlink(file)))
      if (file === claim ? !isUnlinked : !(await removeIfEmpty(claim))) await removeClaim(claim)
      if (!this.keepsFolder) await removeIfEmpty(this.folder)
    })
    releaseClaim(this.claim)
  }
}

async function contend(writer: Writer, name: LockName): Promise<Lock | undefined> {
  const folder = lockFolder(writer.root, name)
  const claim =
    folder + sep + (name.slot ?? '') + newToken() + (name.givesWay ? BACKGROUND_MARK : patienceMark(name.patience))
  const lock = new Lock(claim, name.isFile ? claim : undefined, Boolean(name.slot))
  // The outer lock's claim is never made again: its holder would believe that it had not lost it.
  const makeInside = (owner: Writer, path: string): Promise<unknown> =>
    path === name.within ? new Lock(path).assertHeld() : makeFolder(owner, path, makeInside)
  let won = false
  hold(claim, staleAfterOf(claim, name))
  try {
    const owner = await asCacheOwner(writer)
    if (!name.slot) await makeInside(owner, folder)
    if (name.isFile) await creating(owner, claim, () => pastDeletion(() => createFile(owner, claim, Buffer.alloc(0))))
    else await makeInside(owner, claim)
    const claims = await liveClaims(writer.root, name)
    won = claims.length === 1 && claims[0] === claim
    return won ? lock : undefined
  } finally {
    if (!won) await lock.release()
  }
}

/** Callers in one thread queue for a lock, and do not poll. */
const limiter = new KeyedLimiter()

async function holding<T>(lock: Lock, work: (lock: Lock) => Promise<T>): Promise<T> {
  try {
    return await work(lock)
  } finally {
    await lock.release()
  }
}

/** Waits for the lock, and holds it while `work` runs. Not reentrant. */
export function withLock<T>(
  writer: Writer,
  name: LockName,
  work: (lock: Lock) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const acquire = async (attempt: number): Promise<Lock | undefined> => {
    if (attempt > 0) await waitForRelease(writer.root, name, signal)
    signal?.throwIfAborted()
    return contend(writer, name)
  }
  return limiter.run(resolve(lockFolder(writer.root, name), name.slot ?? ''), signal, async () =>
    holding(await poll(acquire, { delay: backoff(2, MAX_POLL_MS, Math.SQRT2), signal }), work),
  )
}

/** `withLock` for a lock that is soon taken from a frozen holder, and work that can then start again. */
export function withBriefLock<T>(
  writer: Writer,
  name: LockName,
  work: (lock: Lock) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  return retry(() => withLock(writer, name, work, signal), {
    retries: LOST_LOCK_RETRIES,
    when: error => hasCode(error, 'ELOCKLOST'),
  })
}

/** Takes the lock only if it is free now. The caller releases it. */
export async function tryLock(writer: Writer, name: LockName): Promise<Lock | undefined> {
  const isHeld = (await mayBeLocked(writer.root, name)) && (await liveClaims(writer.root, name)).length > 0
  return isHeld ? undefined : contend(writer, name)
}

/** Runs `work` only if the lock is free now; `undefined` otherwise. */
export async function ifUnlocked<T>(
  writer: Writer,
  name: LockName,
  work: (lock: Lock) => Promise<T>,
): Promise<T | undefined> {
  const lock = await tryLock(writer, name)
  return lock && holding(lock, work)
}
