import { codedError, describe } from '../base/errors'
import { copyOfJson } from '../base/json'
import { isInCallback } from '../core/locks/callbacks'
import { isHashUrl } from '../folders/trees/hash-url'
import { blobPath } from '../format/layout'
import { checkKey, type IndexRecord, type ResponseFacts } from '../format/record'
import { KeyEvents } from './events'
import { Scratch } from './scratch'
import { SharedState } from './shared-state'
import type { Entry } from './types'

/** The keys that one Cache object sees: all of them, or those of a namespace. */
export class Keyspace {
  #closing: Promise<void> | undefined
  /** The calls under way, with those of its namespaces. */
  #calls = 0
  #onIdle: (() => void) | undefined
  /** Starts each of its keys, as they are stored. */
  readonly prefix: string

  constructor(
    readonly shared: SharedState,
    readonly events: KeyEvents,
    readonly parent?: Keyspace,
    /** Closing `outer` closes this one too, and waits for its calls. */
    private readonly outer = parent,
    private readonly validateKey = shared.settings.validateKey,
  ) {
    this.prefix = events.prefix
  }

  get closed(): boolean {
    return this.#closing !== undefined
  }

  /** Where one call runs: here, unless the cache is `disabled`. */
  forCall(): Keyspace {
    const { settings, events, warned } = this.shared
    if (!settings.disabled) return this
    const scratch = new Scratch()
    const shared = Object.assign(new SharedState(scratch.root, settings, undefined, events, scratch), { warned })
    return new Keyspace(shared, this.events, this.parent, this)
  }

  assertOpen(): void {
    // What a callback asks for is part of a call that has begun.
    if (this.closed && !(this.#calls > 0 && isInCallback()))
      throw codedError('ECLOSED', `The cache at ${this.shared.root} is closed`)
    this.outer?.assertOpen()
  }

  onCallStart(): void {
    this.#calls++
    this.outer?.onCallStart()
  }

  onCallEnd(): void {
    if (--this.#calls === 0) this.#onIdle?.()
    this.outer?.onCallEnd()
  }

  /** Refuses new calls, lets those under way finish, and flushes. A failure is reported once. */
  close(): Promise<void> {
    const isFirst = !this.#closing
    const closing = (this.#closing ??= this.#finish())
    if (this.#calls === 0 || !isInCallback()) return isFirst ? closing : closing.catch(() => {})
    // A callback would wait for its own call, so the cache closes behind it.
    closing.catch(() => {})
    return this.shared.flush()
  }

  async #finish(): Promise<void> {
    if (this.#calls > 0) await new Promise<void>(resolve => (this.#onIdle = resolve))
    await (this.parent ? this.shared.flush(true) : this.shared.close())
  }

  /** The same keys for one call that has begun, which a later `close` lets finish. */
  admitted(): Keyspace {
    this.assertOpen()
    return new Keyspace(this.shared, this.events)
  }

  /** `admitted`, for reading the keys that a listing gave. They are not the caller's, so `validateKey` is not asked. */
  forListed(): Keyspace {
    this.assertOpen()
    return new Keyspace(this.shared, this.events, undefined, undefined, () => true)
  }

  /** The key as it is stored. Every call with a key starts here. */
  fullKey(key: string): string {
    this.assertOpen()
    const { validateKey } = this
    // A hash URL is a key of our own making.
    if (validateKey && !isHashUrl(checkKey(key)) && !validateKey(key))
      throw codedError('EBADKEY', `The key ${describe(key)} is not one that this cache's validateKey allows`)
    return this.prefix === '' ? checkKey(key) : checkKey(this.prefix + checkKey(key))
  }

  owns({ fields }: IndexRecord): boolean {
    return fields.key.startsWith(this.prefix)
  }

  entryOf({ fields, digests }: IndexRecord): Entry {
    const { integrity, size, time, expires, metadata } = fields
    const key = fields.key.slice(this.prefix.length)
    const entry: Entry = {
      key,
      integrity: integrity as string,
      size,
      time,
      expires,
      metadata,
      path: blobPath(this.shared.root, digests[0]),
    }
    if (fields.tree) entry.tree = true
    if (fields.response) entry.response = copyOfJson(fields.response) as ResponseFacts
    return entry
  }
}
