// Get, or load once across all processes and put.
import { badOption, checkFlag, describe, hasCode } from '../../base/errors'
import { backoff, poll } from '../../base/retry'
import { optionalDuration, SECOND } from '../../base/units'
import { abortable, startTimer, withTimeout } from '../../base/wait'
import { runCallback, waitingFor } from '../../core/locks/callbacks'
import type { Lock } from '../../core/locks/lock'
import { fetchClaims, tryFetchLock } from '../../disk/key-locks'
import { LoadGuard } from '../../disk/load-guard'
import { cancelLoads, dismissWaiters, takeTicket } from '../../disk/tickets'
import { bestEffort } from '../../fs/files'
import { io } from '../../fs/io'
import { isTransient, statusOf } from '../../net/failures'
import { type Call, runCall } from '../calls/call'
import { Keyspace } from '../keyspace'
import { type Loaded, SharedState } from '../shared-state'
import { FetchReader } from './fetch-reader'
import { requestHeaders } from './http-rules'
import { type Codec, type Fetch, type FetchOptions, isWriteFailure, type Loading, LoadRun } from './load'
import { count, lookUp } from './lookup'
import { type Hit, isValueFor } from './read'
import { draftFor } from './write'

/** A load that takes longer may have hung. It goes on, but gives up its lock, so that another caller can try. */
const MAX_EXCLUSIVE_MS = 30 * SECOND
/** A background load gives up its lock when the stale period ends and callers begin to wait, but has at least this. */
const MIN_EXCLUSIVE_MS = 3 * SECOND
const MAX_POLL_MS = 40

/** A refusal, such as a 404, is the origin's real answer. */
function isOutage(error: unknown): boolean {
  const status = statusOf(error)
  return !hasCode(error, 'EDEADLOCK', 'EBADOPTION') && (status === undefined || status < 400 || isTransient(error))
}

class Fetching<T> {
  readonly #shared: SharedState
  readonly #stored: FetchReader<T>
  /** What another caller stored while this one waited. */
  #hit: Hit<T> | undefined
  /** Whether a load that this call waited for has ended without a value for it. */
  #isSecondTry = false
  #lockId: string | undefined

  constructor(private readonly fetch: Fetch<T>) {
    this.#shared = fetch.keyspace.shared
    this.#stored = new FetchReader(fetch)
  }

  get #id(): string {
    return (this.#lockId ??= `fetch\0${this.#shared.realRoot}\0${this.fetch.fullKey}`)
  }

  /** Calls with the same name would ask the origin the same thing. */
  get #request(): string {
    return JSON.stringify([this.fetch.fullKey, this.fetch.headers])
  }

  async run(): Promise<T | undefined> {
    const { fullKey: key, options } = this.fetch
    const shared = this.#shared
    options.signal?.throwIfAborted()
    if (shared.scratch) return this.#onlyLoad()
    // A forced load has a use for the old value too, so it must learn of a delete on another machine.
    if (options.force && shared.settings.refresh === 'strict')
      await lookUp(shared, key, async () => true, options.signal)
    const hit = options.force ? undefined : await lookUp(shared, key, this.#stored.fresh, options.signal)
    const stale = hit || options.force ? undefined : await this.#stored.staleWithin('whileRevalidate')
    if (stale) {
      shared.events.emit('hit', { key, size: stale.data.length, stale: true })
      this.#refresh(Math.min(Math.max(stale.left, MIN_EXCLUSIVE_MS), MAX_EXCLUSIVE_MS))
      return stale.value
    }
    count(shared, key, hit?.size)
    if (hit) return hit.value
    if (!options.bestEffort) shared.assertWritable()
    this.#checkPut()
    try {
      return await waitingFor(this.#id, describe(this.fetch.key), () => this.#loadOnce())
    } catch (error) {
      const fallback = !options.signal?.aborted && isOutage(error) && (await this.#stored.staleWithin('ifError'))
      if (!fallback) throw error
      shared.events.emit('loadError', { key, error: error as Error })
      return fallback.value
    }
  }

  /** So that a wrong option is refused before the loader runs. */
  #checkPut(): void {
    const { fullKey, options } = this.fetch
    const fixed = (option: unknown): never => (typeof option === 'function' ? undefined : option) as never
    draftFor(this.#shared, fullKey, { ttl: fixed(options.ttl), metadata: fixed(options.metadata) })
  }

  /** A disabled cache has nothing to read or keep, so its loads need no disk. */
  #onlyLoad(): Promise<T | undefined> {
    count(this.#shared, this.fetch.fullKey, undefined)
    this.#checkPut()
    return this.#resultOf(runCallback({ lockId: this.#id }, () => new LoadRun(this.fetch, undefined, undefined).run()))
  }

  /**
   * Of all callers in all processes, one loads, and the others read what it stored. If it fails, one more tries.
   * If that fails too, or a load leaves nothing to read, the rest load side by side.
   */
  async #loadOnce(): Promise<T | undefined> {
    const { options } = this.fetch
    const { signal } = options
    const { fetching } = this.#shared
    const request = this.#request
    if (options.force) return this.#resultOf(this.#load())
    for (let ahead = fetching.get(request); ahead; ahead = fetching.get(request)) {
      const { loading } = ahead
      const [result] = (await this.#waitFor(patience => abortable(patience, () => Promise.allSettled([loading])))) ?? []
      if (!result) return this.#resultOf(this.#load())
      if (result.status === 'rejected') {
        if (ahead.signal?.aborted) continue
        if (options.shareFailure) throw result.reason
        if (this.#isSecondTry || !isOutage(result.reason)) return this.#resultOf(this.#load())
        this.#isSecondTry = true
        continue
      }
      if (!result.value) continue
      const { entry, outcome } = result.value
      if (outcome === 'unstored' && !entry) return undefined
      const value =
        entry && outcome === 'unwritable' && options.bestEffort
          ? await this.#stored.decode({ ...entry, key: this.fetch.key, data: Buffer.from(entry.data) })
          : (await this.#stored.fresh())?.value
      return value === undefined ? this.#resultOf(this.#load()) : value
    }
    let onOverdue = (): void => {}
    const overdue = new Promise<undefined>(resolve => (onOverdue = () => resolve(undefined)))
    const own = this.#loadInTurn(onOverdue)
    const loading = Promise.race([own, overdue]).finally(() => fetching.delete(request))
    loading.catch(() => {})
    fetching.set(request, { loading, signal })
    return this.#resultOf(own)
  }

  async #resultOf(loading: Promise<Loaded>): Promise<T | undefined> {
    const { entry } = await loading
    return this.#hit ? this.#hit.value : entry && this.fetch.codec.decode(entry)
  }

  /** Waits for another caller's load, but no longer than for its own; `undefined` if the time ran out. */
  async #waitFor<Result>(wait: (signal: AbortSignal | undefined) => Promise<Result>): Promise<Result | undefined> {
    const late = Symbol()
    const waiting = withTimeout(this.fetch.timeout, this.fetch.options.signal, () => late, wait)
    return waiting.catch(error => (error === late ? undefined : Promise.reject(error)))
  }

  /** Waits for the lock; `undefined` if there is no more reason to wait, because there is a value or will be none. */
  async #awaitLock(key: string): Promise<Lock | undefined> {
    const free = await tryFetchLock(this.#shared, key, this.fetch.timeout)
    if (free) return free
    this.#isSecondTry = true
    const ticket = await takeTicket(this.#shared.unsyncedWriter(), 'wait', key)
    const attempt = async (): Promise<{ lock?: Lock } | undefined> => {
      if (!(await io.stat(ticket.claim))) return {}
      const lock = await tryFetchLock(this.#shared, key, this.fetch.timeout)
      return lock && { lock }
    }
    const wait = (): ReturnType<typeof attempt> =>
      this.#waitFor(signal => poll(attempt, { delay: backoff(2, MAX_POLL_MS, Math.SQRT2), signal }))
    try {
      const first = this.fetch.timeout ? await fetchClaims(this.#shared, key) : []
      const ended = await wait()
      if (ended || (await fetchClaims(this.#shared, key)).some(claim => first.includes(claim))) return ended?.lock
      // The load that was waited for has failed, and the second try has a timeout of its own.
      return (await wait())?.lock
    } finally {
      await ticket.release()
    }
  }

  /** Rethrows unless the call may go on without writing. */
  #assertBestEffort(error: unknown): void {
    const { options } = this.fetch
    if (!options.bestEffort || !isWriteFailure(error) || options.signal?.aborted) throw error
  }

  async #loadInTurn(onOverdue: () => void): Promise<Loaded> {
    const key = await this.#stored.key()
    let lock: Lock | undefined
    try {
      this.#shared.assertWritable()
      lock = await this.#awaitLock(key)
    } catch (error) {
      this.#assertBestEffort(error)
    }
    return this.#loadHolding(key, lock, MAX_EXCLUSIVE_MS, onOverdue)
  }

  async #loadHolding(key: string, lock: Lock | undefined, ms: number, onOverdue?: () => void): Promise<Loaded> {
    // Until its timeout a load is not taken for hung. The `ms` after that are for storing what it gave.
    const stopTimer = startTimer((this.fetch.timeout ?? 0) + ms, async () => {
      await lock?.release()
      onOverdue?.()
    })
    let areWaitersOnTheirOwn = false
    try {
      const loaded = await this.#load()
      // Each waiter looks for the value before it loads. Those who cannot use it must not load one after another.
      areWaitersOnTheirOwn = true
      return loaded
    } catch (error) {
      areWaitersOnTheirOwn = !this.fetch.options.signal?.aborted && (this.#isSecondTry || !isOutage(error))
      throw error
    } finally {
      stopTimer()
      if (lock && areWaitersOnTheirOwn) await bestEffort(() => dismissWaiters(this.#shared.root, key))
      await lock?.release()
    }
  }

  /** Loads and stores, unless a value has arrived by now. */
  async #load(): Promise<Loaded> {
    const { fetch } = this
    const guard = new LoadGuard(this.#shared, fetch.fullKey, fetch.timeout)
    let writeFailure: unknown
    try {
      try {
        this.#shared.assertWritable()
        // An older load that ended first would count as a later change, and keep this one from being stored.
        if (fetch.options.force) await cancelLoads(this.#shared.root, fetch.fullKey)
        await guard.begin()
      } catch (error) {
        this.#assertBestEffort((writeFailure = error))
      }
      const mayHaveValue = Boolean(guard.seen ?? writeFailure)
      if (mayHaveValue && (this.#hit = await this.#stored.fresh())) return { outcome: 'stored' }
      const kept = mayHaveValue ? await this.#stored.kept() : undefined
      const run = new LoadRun(fetch, kept, writeFailure ? undefined : guard, writeFailure)
      const loaded = await runCallback({ lockId: this.#id, load: guard }, () => run.run())
      if (loaded.outcome === 'stored') this.#shared.refreshes.endOverdue(this.#request)
      return loaded
    } finally {
      await guard.end()
    }
  }

  /** Loads in the background, unless another caller or process is doing so. The call has ended, so its signal no longer counts. */
  #refresh(exclusiveMs: number): void {
    const { keyspace, fullKey: key, options, turn } = this.fetch
    const shared = this.#shared
    const request = this.#request
    if (shared.refreshes.has(request) || shared.settings.readOnly) return
    const background = new Fetching({
      ...this.fetch,
      options: { ...options, signal: undefined, onProgress: undefined },
    })
    const refresh = async (onOverdue: () => void): Promise<unknown> => {
      const stored = await this.#stored.key()
      const lock = await tryFetchLock(this.#shared, stored, this.fetch.timeout)
      return lock && background.#loadHolding(stored, lock, exclusiveMs, onOverdue)
    }
    // It is the rest of this call: it keeps the call's place in the key's order, and `close` lets it finish.
    turn.retain()
    keyspace.onCallStart()
    const refreshing = shared.refreshes.begin(request, () => keyspace.onCallEnd())
    void refresh(refreshing.markOverdue)
      .catch((error: Error) => shared.events.emit('loadError', { key, error }))
      .finally(() => {
        turn.release()
        refreshing.end()
      })
  }
}

type Checked = Pick<Fetch<unknown>, 'windows' | 'headers' | 'timeout'>

/** `undefined` only if the loader gave that. */
export function fetchValue<T>(
  keyspace: Keyspace,
  key: string,
  load: Loading<unknown, never>,
  codec: Codec<T>,
  given?: FetchOptions<never>,
): Promise<T | undefined> {
  const check = (call: Call<FetchOptions<never>>): Checked => {
    const { options } = call
    if (typeof load !== 'function') throw badOption('load', 'a function', load)
    const [ifError, whileRevalidate] = (['staleIfError', 'staleWhileRevalidate'] as const).map(name =>
      Math.min(optionalDuration(options[name], name) ?? 0, Number.MAX_SAFE_INTEGER),
    )
    for (const name of ['shareFailure', 'bestEffort', 'http', 'force'] as const) checkFlag(options[name], name)
    const timeout = optionalDuration(options.timeout, 'timeout')
    if (timeout === 0) throw badOption('timeout', 'longer than 0', options.timeout)
    const headers = requestHeaders(options.headers)
    call.takesUrl = entry => isValueFor(call, codec.decode, entry)
    return { windows: { ifError, whileRevalidate }, headers, timeout }
  }
  const fixed = { keyspace, key, load: load as Fetch<T>['load'], codec }
  const work = (call: Call<FetchOptions<never>>, checked: Checked): Promise<T | undefined> =>
    new Fetching({ ...fixed, ...checked, fullKey: call.key, options: call.options, turn: call.turns[0] }).run()
  return runCall(keyspace, 'fetch', key, given, work, check)
}
