// The order of a key's changes among the processes on one folder. A change waits until the notes of those before it have
// gone, but only while they are young. An older one looks for itself whether a later change has passed it.
import { performance } from 'node:perf_hooks'
import { backoff, poll } from '../../base/retry'
import { SECOND } from '../../base/units'
import { nextTurn } from '../../base/wait'
import { isUnclaimed, listNotes, type Note, wholeTime } from '../../core/entries/outbox'
import type { Disk } from '../../disk/disk'
import type { KeyHash } from '../../format/layout'
import type { IndexRecord } from '../../format/record'

/** The age up to which a change is waited for, so that a large upload or a frozen process holds nobody up for long. */
const YOUNG_MS = 4 * SECOND
const POLL_DELAY = backoff(2, 100)

export class FolderOrder {
  /** For the keys that were changed here of late, oldest first: the time of that change, and its `waitsUntil`. */
  readonly #recent = new Map<KeyHash, { time: number; waitsUntil: number }>()
  #listing: Promise<Map<KeyHash, Note[]>> | undefined

  /** `remote` names the remote in notes. */
  constructor(
    private readonly disk: Disk,
    private readonly remote: string,
  ) {}

  /** Until when the change that replaced `base` waits. A key that only this process changes never does. */
  waitsUntil({ keyHash, time }: Note, base: IndexRecord | undefined): number {
    const [now, own] = [Date.now(), this.#recent.get(keyHash)]
    const before = wholeTime(base?.fields.time ?? 0)
    const waitsUntil = own?.time === before ? own.waitsUntil : Math.min(before, now) + YOUNG_MS
    this.#recent.delete(keyHash)
    for (const [oldest, change] of this.#recent) {
      if (Math.abs(now - change.time) < YOUNG_MS) break
      this.#recent.delete(oldest)
    }
    this.#recent.set(keyHash, { time, waitsUntil })
    return waitsUntil
  }

  /** Frees the memory of recent changes. The next change to one of their keys then costs a listing. */
  forget(): void {
    this.#recent.clear()
  }

  /** Resolves once no process is sending an earlier change to the key, or at `until`. */
  async awaitEarlier({ keyHash, time }: Note, until: number): Promise<void> {
    const isFirst = async (): Promise<boolean> => {
      if (Date.now() >= until) return true
      for (const note of (await this.#claimedNotes()).get(keyHash) ?? [])
        if (note.time < time && !(await isUnclaimed(note))) return false
      return true
    }
    await poll(isFirst, { delay: POLL_DELAY })
  }

  /** Whether a later change may have stopped waiting for this one, which began at `since` by `performance.now()`. */
  async mayBePassed({ fields }: IndexRecord, since: number): Promise<boolean> {
    // Half, because the request that follows must arrive before the wait ends.
    if (performance.now() - since < YOUNG_MS / 2) return false
    return ((await this.disk.newest(fields.key))?.fields.time ?? 0) > fields.time
  }

  /** Callers share a listing that has not begun. */
  #claimedNotes(): Promise<Map<KeyHash, Note[]>> {
    return (this.#listing ??= nextTurn().then(async () => {
      this.#listing = undefined
      const byKey = new Map<KeyHash, Note[]>()
      for (const note of await listNotes(this.disk.root))
        if (note.claim && note.remote === this.remote)
          byKey.set(note.keyHash, [...(byKey.get(note.keyHash) ?? []), note])
      return byKey
    }))
  }
}
