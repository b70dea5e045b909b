// Keeps a load from undoing a change that any process made after it began. A put shows in the key's newest record,
// which the load compares under the index lock. A removal revokes the load's ticket.
import { existsSync } from 'node:fs'
import { basename } from 'node:path'
import type { EnclosingLoad } from '../core/locks/callbacks'
import { Lock } from '../core/locks/lock'
import { bucketPath, hashKey } from '../format/layout'
import { type IndexRecord, isKept } from '../format/record'
import { io } from '../fs/io'
import type { Addition } from './commit'
import { Disk } from './disk'
import { takeTicket } from './tickets'

export class LoadGuard implements EnclosingLoad {
  /** The key's newest record when the load began, or the last that its loader has added. */
  seen: IndexRecord | undefined
  #ticket: Lock | undefined
  #isRemovedByLoader = false
  #hasEnded = false

  constructor(
    readonly disk: Disk,
    readonly key: string,
    private readonly timeout?: number,
  ) {}

  async begin(): Promise<void> {
    this.#ticket = await takeTicket(this.disk.unsyncedWriter(), 'load', this.key, this.timeout)
    await this.disk.recover()
    // Most keys that are loaded have no bucket, and a stat says so without the cost of an error.
    if (await io.stat(bucketPath(this.disk.root, hashKey(this.key)))) this.seen = await this.disk.newest(this.key)
  }

  follow(record: IndexRecord, base?: IndexRecord): void {
    // A record that builds on another writer's change carries that change, which the load must not undo.
    if (base && !this.isUnchanged(base)) return
    this.seen = record
    this.#isRemovedByLoader = false
  }

  async resume(): Promise<void> {
    if (this.isValid || !this.#ticket) return
    // A removal that comes before the new ticket shows in the record that the loader has just added.
    const ticket = await takeTicket(this.disk.unsyncedWriter(), 'load', this.key, this.timeout)
    if (this.#hasEnded) return ticket.release()
    const revoked = this.#ticket
    this.#ticket = ticket
    await revoked.release()
  }

  spares(ticket: string): boolean {
    if (!this.#ticket || basename(this.#ticket.claim) !== ticket) return false
    return (this.#isRemovedByLoader = true)
  }

  /** Lets the load store the first value of a key without the index lock. */
  get shortcut(): Pick<Addition, 'isLikelyNew' | 'ticket'> {
    return { isLikelyNew: !this.seen, ticket: this.#ticket }
  }

  /** Synchronous, because it is asked under the index lock. */
  get isValid(): boolean {
    return this.#ticket !== undefined && existsSync(this.#ticket.claim)
  }

  /** Whether the key is as it was. Maintenance may drop a dead record, and a variant's load may extend `keptFor`. */
  readonly isUnchanged = (newest: IndexRecord | undefined): boolean => {
    const [before, now] = [this.seen, newest].map(record => JSON.stringify({ ...record?.fields, keptFor: 0 }))
    if (this.#isRemovedByLoader && !isKept(newest)) return this.isValid
    return this.isValid && (newest ? before === now : !isKept(this.seen))
  }

  async end(): Promise<void> {
    this.#hasEnded = true
    await this.#ticket?.release()
  }
}
