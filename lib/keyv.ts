/// <reference types="node" preserve="true" />
// `hashkeep/keyv`: a storage adapter for Keyv 5 and Keyv 6.
import { EventEmitter } from 'node:events'
import { deserialize, serialize } from 'node:v8'
import { inBatches } from './base/concurrency'
import { badOption, codedError, describe, messageOf } from './base/errors'
import { rejecting } from './base/limiter'
import { textOf } from './base/allocate'
import { warnOnce } from './base/warn'
import { type Cache, openCache } from './cache/cache'
import type { CacheOptions } from './cache/settings'
import type { EntryWithData, PutItem } from './cache/types'
import { clearWithRemotes } from './cache/upkeep'
import { deleteEach } from './cache/values/batch'
import { asIs, getMany } from './cache/values/read'

/** An expiry before March 1973 can only be meant as a duration. */
const EARLIEST_EXPIRY = 1e11
const ITERATOR_BATCH = 64
const SERIALIZED = { keyv: 'v8' }

export interface KeyvHashkeepOptions extends CacheOptions {
  /** The cache's folder. Default: as for `openCache`. */
  dir?: string
  /** For use without Keyv, which replaces it with its own. Default: none. */
  namespace?: string
}

export interface KeyvItem {
  key: string
  value: unknown
  /** From Keyv 5: milliseconds from now. */
  ttl?: number
  /** From Keyv 6: epoch milliseconds. */
  expires?: number
}

function encode(key: string, value: unknown): Pick<PutItem, 'data' | 'metadata'> {
  // UTF-8 cannot hold a lone surrogate.
  if (typeof value === 'string' && !/\p{Surrogate}/u.test(value)) return { data: value }
  try {
    return { data: serialize(value), metadata: SERIALIZED }
  } catch (cause) {
    throw codedError('EBADDATA', `The value of ${describe(key)} cannot be stored: ${messageOf(cause)}`, { cause })
  }
}

/** A pattern or a collection would turn into the text of some other key. A number or a URL has text of its own. */
function checkDeleted(key: string): string {
  const given: unknown = key
  if (
    given instanceof RegExp ||
    Array.isArray(given) ||
    (typeof given === 'object' && /^\[object /.test(String(given)))
  )
    throw codedError('EBADKEY', `The key to delete must be a string, not ${describe(given)}`)
  return key
}

function decode<Value>(entry: EntryWithData | undefined): Value | undefined {
  const isSerialized = (entry?.metadata as typeof SERIALIZED | undefined)?.keyv === SERIALIZED.keyv
  return entry && ((isSerialized ? deserialize(entry.data) : textOf(entry.data)) as Value)
}

function warnOfMixing(option: string, problem: string): void {
  warnOnce('HASHKEEP_NAMESPACE', option, `Keyv namespaces may mix: ${problem}`)
}

/** Under either version of Keyv, a key is stored as `namespace:key`, as `cache.namespace` stores it. */
export class KeyvHashkeep extends EventEmitter {
  /** Tells Keyv 6 to pass expiry as a time. */
  readonly capabilities = { expires: true } as const
  /** Keyv 5 offers an iterator only to the dialects that it knows. */
  readonly opts: { readonly dialect: string; readonly url: string }
  readonly cache: Cache
  readonly #ownsCache: boolean
  #isKeyv5 = false
  #namespace: string | undefined
  /** The `namespace` option, until the first call has compared it with Keyv's. */
  #askedNamespace: string | undefined
  /** Each Keyv listens for errors before it sets its namespace. So more listeners than last time mean another Keyv. */
  #listenersAtLastSet = 0

  /** Takes a folder, options, or a Cache, which it never closes. */
  constructor(source?: string | KeyvHashkeepOptions | Cache, ...ignored: []) {
    super()
    // Honouring a second argument would move the keys of a program that already passes one.
    const [second] = ignored as unknown[]
    if (typeof second === 'object' && second !== null) {
      const message =
        'KeyvHashkeep ignores its second argument, so a namespace given there does not keep keys apart. Pass one object, such as { dir, namespace }'
      warnOnce('HASHKEEP_UNKNOWN_OPTION', 'KeyvHashkeep', message)
    }
    this.#ownsCache = typeof (source as Cache | undefined)?.getMany !== 'function'
    const { dir, namespace, ...options }: KeyvHashkeepOptions =
      typeof source === 'string' ? { dir: source } : (((this.#ownsCache && source) || {}) as KeyvHashkeepOptions)
    this.#namespace = this.#askedNamespace = namespace
    this.cache = this.#ownsCache ? openCache(dir, options) : (source as Cache)
    // The two versions differ in three calls, and only Keyv 5 asks for the dialect, as it takes the adapter on.
    const dialect = (): string => {
      this.#isKeyv5 = true
      return 'sqlite'
    }
    this.opts = Object.defineProperty({ url: this.cache.dir }, 'dialect', { get: dialect }) as KeyvHashkeep['opts']
  }

  /** Set by Keyv. */
  get namespace(): string | undefined {
    return this.#namespace
  }

  set namespace(namespace: string | undefined) {
    const listeners = this.listenerCount('error')
    if (this.#listenersAtLastSet > 0 && listeners > this.#listenersAtLastSet && namespace !== this.#namespace) {
      const names = `${describe(this.#namespace)} and ${describe(namespace)}`
      warnOfMixing('namespace', `${names} share one adapter, which follows the last. Give each Keyv its own`)
    }
    this.#listenersAtLastSet = listeners
    this.#namespace = namespace
  }

  /** What the namespace's keys start with. The option is compared only now, because Keyv may set several in turn. */
  #prefix(): string {
    const [asked, namespace] = [this.#askedNamespace, this.#namespace]
    this.#askedNamespace = undefined
    if (asked && asked !== namespace) {
      const change = `${describe(asked)} with ${describe(namespace)}`
      warnOfMixing('namespace', `Keyv has replaced the adapter's namespace ${change}. Give the namespace to Keyv`)
    }
    return namespace ? `${namespace}:` : ''
  }

  /** The key as it is stored. Keyv 5 adds the namespace itself. */
  #key(key: string): string {
    const prefix = this.#prefix()
    if (!this.#isKeyv5) return prefix + key
    if (!String(key).startsWith(prefix)) {
      const problem = `a key arrived without the prefix ${describe(prefix)}, so other namespaces see it and clear() does not`
      warnOfMixing('useKeyPrefix', `${problem}. Leave useKeyPrefix on, and give each Keyv its own adapter`)
    }
    return String(key)
  }

  #keys(keys: string[]): string[] {
    return keys.map(key => this.#key(key))
  }

  #item({ key, value, ttl, expires }: KeyvItem): PutItem {
    const life = expires === undefined ? ttl || undefined : expires - Date.now()
    return { key: this.#key(key), ...encode(key, value), ttl: life === undefined ? undefined : Math.max(0, life) }
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    return decode<Value>(await this.cache.get(this.#key(key)))
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return (await this.cache.getMany(this.#keys(keys))).map(entry => decode<Value>(entry))
  }

  /** `expiry` is a duration from Keyv 5, and a time from Keyv 6. */
  set(key: string, value: unknown, expiry?: number): Promise<boolean> {
    return rejecting(() => {
      const isDuration = this.#isKeyv5 || expiry == null || expiry < EARLIEST_EXPIRY
      const { key: stored, data, ttl, metadata } = this.#item({ key, value, [isDuration ? 'ttl' : 'expires']: expiry })
      return this.cache.put(stored, data, { ttl, metadata }).then(Boolean)
    })
  }

  /** Typed to suit both versions: it resolves to one `true` for each item. */
  async setMany(items: KeyvItem[]): Promise<boolean[] & void> {
    return (await this.cache.putMany(items.map(item => this.#item(item)))).map(() => true) as boolean[] & void
  }

  async has(key: string): Promise<boolean> {
    return this.cache.has(this.#key(key))
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return this.cache.hasMany(this.#keys(keys))
  }

  async delete(key: string): Promise<boolean> {
    return this.cache.delete(this.#key(checkDeleted(key)))
  }

  /** For Keyv 5, whether any key was removed. For Keyv 6, whether each was. */
  async deleteMany(keys: string[]): Promise<boolean[] & boolean> {
    const removed = await deleteEach(this.cache.keyspace, this.#keys(keys.map(checkDeleted)))
    return (this.#isKeyv5 ? removed.includes(true) : removed) as boolean[] & boolean
  }

  async #storedKeys(namespace: string | undefined): Promise<string[]> {
    const keys = []
    for await (const key of this.cache.keys({ prefix: namespace ? `${namespace}:` : '' })) keys.push(key)
    return keys
  }

  /** Clears the namespace, or without one the whole cache. Remotes too, or the values would come back. */
  async clear(...filter: []): Promise<void> {
    const [given] = filter as unknown[]
    if (given != null) throw badOption("The adapter's clear", 'called without an argument', given)
    const { cache } = this
    const namespace = this.#prefix().slice(0, -1)
    const target = namespace ? cache.namespace(namespace) : cache
    await (cache.stats.remotes.length > 0 ? clearWithRemotes(target.keyspace) : target.clear())
  }

  async *iterator<Value>(namespace = this.namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    const skipped = this.#isKeyv5 || !namespace ? 0 : namespace.length + 1
    // A close lets a listing that has begun go on.
    const keyspace = this.cache.keyspace.forListed()
    for (const keys of inBatches(await this.#storedKeys(namespace), ITERATOR_BATCH)) {
      const entries = await getMany(keyspace, keys, asIs)
      if (entries.includes(undefined)) keyspace.shared.assertNotRemoved()
      for (const entry of entries) if (entry) yield [entry.key.slice(skipped), decode(entry) as Awaited<Value>]
    }
  }

  async disconnect(): Promise<void> {
    await (this.#ownsCache ? this.cache.close() : this.cache.keyspace.shared.flush(true))
  }
}
