// One store as a tier: every call to it has a timeout and retries, and one that keeps failing is paused.
import { hash } from 'node:crypto'
import type { AnyError } from '../base/errors'
import { type Listing, listingLimit } from '../base/listing-limit'
import { isUnreachable } from '../net/failures'
import type { Attempt } from '../net/retry'
import { CircuitBreaker } from './circuit-breaker'
import type { RemoteSettings } from './options'
import { StallDetector } from './stall-detector'
import type { SeenVersions, Store, StoredObject, StoreListOptions } from './store'
import { listingOf } from './stores/failures'
import { forward, labelOf } from './wrappers/forward'

export interface RemoteStats {
  /** Names the remote, without credentials. */
  remote: string
  hits: number
  misses: number
  puts: number
  deletes: number
  errors: number
  bytesRead: number
  bytesWritten: number
}

export interface RemoteFailure {
  remote: string
  operation: 'get' | 'put' | 'delete' | 'list'
  key?: string
  error: AnyError
}

export interface CallOptions {
  signal?: AbortSignal
  /** The object that the call is about, so that its failures count once. Default: each call counts. */
  name?: string
  /** Added to the timeout, for a call that shows no progress while it works. */
  extraTimeout?: number
  /** What must cross the link before the call can show any progress. */
  bytes?: number
  /** The call is part of a change to the remote, so it waits out a short pause, a failover or a Retry-After where a read would fail. */
  isUpload?: boolean
}

/** What the caller makes of a listing, which decides how long it may be. */
type ListingUse = Pick<Listing, 'heldIn' | 'laterBytes'>

const IN_ARRAY: ListingUse = { heldIn: 'array', laterBytes: 24 }
export const IN_MAP: ListingUse = { heldIn: 'map', laterBytes: 128 }

export class Remote {
  readonly label: string
  /** Names the remote in a record's `seenOn`. */
  readonly id: string
  readonly store: Store
  readonly stats: RemoteStats
  /** Objects that came back wrong. The next upload replaces them, where it would otherwise skip them. */
  readonly suspect = new Set<string>()
  readonly breaker: CircuitBreaker
  readonly #cancel = new AbortController()
  readonly #closed = new AbortController()
  readonly #stalls: StallDetector

  constructor(
    readonly settings: RemoteSettings,
    private readonly onFailure: (failure: RemoteFailure) => void,
  ) {
    this.store = settings.store
    this.label = labelOf(settings.store)
    this.id = hash('sha1', this.label).slice(0, 16)
    this.#stalls = new StallDetector(this.store, this.label, settings.timeout, this.#closed.signal)
    this.breaker = new CircuitBreaker(this.label, settings, this.#stalls)
    this.stats = {
      remote: this.label,
      hits: 0,
      misses: 0,
      puts: 0,
      deletes: 0,
      errors: 0,
      bytesRead: 0,
      bytesWritten: 0,
    }
  }

  /** `work` may run several times, and must finish with any stream that it opens. */
  call<T>(work: (attempt: Attempt) => Promise<T>, options: CallOptions = {}): Promise<T> {
    const { signal = this.#cancel.signal, isUpload = false } = options
    return this.breaker
      .run(ended => this.#stalls.run(work, { ...options, signal: ended }), isUpload, signal, options.name)
      .catch((error: unknown) => {
        const isProxyNamed = ['http_proxy', 'https_proxy'].some(
          name => process.env[name] || process.env[name.toUpperCase()],
        )
        if (this.settings.mayNeedProxy && isProxyNamed && isUnreachable(error))
          (error as Error).message += '. The environment names a proxy, which a remote uses only with proxy: true'
        throw error
      })
  }

  /** The whole listing. It is gathered first, so that what the caller does with it is not on the remote's clock. */
  list(prefix: string, { signal, certain }: StoreListOptions, use: ListingUse = IN_ARRAY): Promise<StoredObject[]> {
    return this.call(
      async attempt => {
        const objects = []
        const count = listingLimit({ ...listingOf(this.label), ...use })
        for await (const object of this.store.list(prefix, { signal: attempt.signal, certain })) {
          attempt.signal.throwIfAborted()
          attempt.progressed()
          count()
          objects.push(object)
        }
        return objects
      },
      { signal },
    )
  }

  report(operation: RemoteFailure['operation'], cause: unknown, key?: string): RemoteFailure {
    const error = cause instanceof Error ? cause : new Error(String(cause))
    const failure = { remote: this.label, operation, key, error }
    this.stats.errors++
    this.onFailure(failure)
    return failure
  }

  /** Fails the calls that have no signal of their own, such as queued uploads, now and from now on. */
  cancel(reason: Error): void {
    this.#cancel.abort(reason)
  }

  async close(): Promise<void> {
    this.#closed.abort()
    if (this.settings.owned) await this.store.close()
  }
}

function underKey(store: Store, keyIndex: number): Store {
  const keyed = forward(store, undefined, options => ({ ...options, keyIndex }))
  return { ...keyed, keyCount: undefined, directories: undefined, keepsDeleted: undefined }
}

/**
 * A remote with several encryption keys is one set of objects for each key, and each set must be whole by itself.
 * Gives the remote as a machine with only that key sees it, for each key in order. Its calls count as the remote's own.
 */
export function keyViews(remote: Remote): Remote[] {
  const { keyCount = 1 } = remote.store
  if (keyCount === 1) return [remote]
  return Array.from({ length: keyCount }, (_, index) => viewOf(remote, underKey(remote.store, index)))
}

/** The remote for a prune or a listing, which read everything and must not make it look wanted. `seen` goes to each call. */
export function inspecting(remote: Remote, seen?: SeenVersions): Remote {
  const store = forward(remote.store, undefined, options => ({ seen, ...options, inspects: true }))
  return viewOf(remote, { ...store, folder: remote.store.folder })
}

function viewOf(remote: Remote, store: Store): Remote {
  const view = new Remote({ ...remote.settings, store, owned: false }, () => {})
  return Object.assign(view, { call: remote.call.bind(remote), stats: remote.stats })
}
