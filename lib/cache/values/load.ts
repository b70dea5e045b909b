// One run of a loader, and storing what it gives.
import type { Awaitable } from '../../base/awaitable'
import { checkCount, codedError, describe, hasCode } from '../../base/errors'
import {
  abandon,
  checkData,
  chunksOf,
  collect,
  type Data,
  holdErrors,
  isStreamed,
  toBuffer,
} from '../../base/streams/source'
import type { Duration } from '../../base/units'
import { abortable, withTimeout } from '../../base/wait'
import { warnOnce } from '../../base/warn'
import { readContent } from '../../core/content/read'
import { prepareEntry } from '../../core/entries/write'
import type { Addition } from '../../disk/commit'
import type { LoadGuard } from '../../disk/load-guard'
import { checkIntegrity, checkSize, type Digest, formatIntegrity, strongest } from '../../format/digest'
import { hashBytes } from '../../format/hash'
import {
  type IndexRecord,
  isExpired,
  isLive,
  isSamePut,
  newRecord,
  type ResponseFacts,
  tombstone,
} from '../../format/record'
import { isSystemError } from '../../fs/files'
import { statusOf } from '../../net/failures'
import type { Turn } from '../calls/key-order'
import { Keyspace } from '../keyspace'
import type { Loaded } from '../shared-state'
import type { EntryWithData, ReadOptions, ValueOptions } from '../types'
import { fieldsOf, lifeOf, type StaleWindows, varyOf, warnIfOverruled } from './http-rules'
import { asIs, type Decode, withData } from './read'
import {
  bodyOf,
  conditionsFor,
  confirms,
  factsOf,
  hasBadStatus,
  type HeaderFields,
  headersOf,
  isResponse,
  isWholeAndFinal,
  NOT_MODIFIED,
  resourceOf,
  type ResponseLike,
} from './response'
import { asVariant } from './variants'
import { draftFor, type Put, putOf, Source, writeEntry } from './write'

export interface LoadContext<Stale = unknown> extends ReadOptions {
  /** The call's `headers`, and those of a conditional request if an expired response is kept: a 304 then renews it. */
  headers?: Record<string, string>
  /** The old value, if one is kept, in the form that `fetch` gives. */
  stale?: Stale
}

export type Loading<Loaded, Stale = EntryWithData> = (
  key: string,
  options: LoadContext<Stale>,
) => Loaded | Promise<Loaded>

/** Gives the value of a key. It has the shape of the global `fetch`, which so can load a key that is a URL. */
export type Load<Value, Stale = unknown> = Loading<Value | ResponseLike, Stale>

/** An option that is worked out from what was loaded. `response` is set if the loader gave a `Response`. */
type OfLoaded<Loaded, Result> = (loaded: Loaded, response: ResponseFacts | undefined) => Result | Promise<Result>

export interface FetchOptions<Loaded = Data | ResponseLike> extends Omit<ValueOptions, 'ttl' | 'metadata'> {
  /** How long the entry lives, or a function that tells from what was loaded. It is then loaded again in full, unless a stale period or `http` keeps it for a conditional request. Default: the cache's `ttl`. */
  ttl?: Duration | OfLoaded<Loaded, Duration | undefined>
  /** Any JSON value, or a function that makes one from what was loaded. Default: none. */
  metadata?: OfLoaded<Loaded, unknown> | NonNullable<unknown> | null
  /** For this long after it expires, give the old value if the loader fails. Costs keeping it on disk. Default: 0. */
  staleIfError?: Duration
  /** For this long after it expires, give the old value at once, and load in the background. Costs keeping it on disk. Default: 0. */
  staleWhileRevalidate?: Duration
  /** If the load that this call waited for fails, fail with it, and do not try again. Default: false. */
  shareFailure?: boolean
  /** Give the loaded value even if it cannot be stored, and emit `writeError`. Costs holding a stream in memory. Default: false. */
  bestEffort?: boolean
  /** Follow the response's caching headers, as a shared cache under RFC 9111. Default: false. */
  http?: boolean
  /** The request's headers. The loader gets them, and with `http` they choose the variant. Default: none. */
  headers?: Record<string, string> | Iterable<readonly [string, string]>
  /** Load even if there is a value. It waits for no other load, and makes no conditional request. Default: false. */
  force?: boolean
  /**
   * Fail the load with ETIMEDOUT if the loader, with its stream, takes longer. Costs other callers waiting that long,
   * or for their own timeout, if it hangs. Default: no limit, but after 30 seconds one more caller may load.
   */
  timeout?: Duration
}

/** How one kind of value is stored. */
export interface Codec<T> {
  decode: Decode<T>
  /** The data to store for what a loader gave, and the argument for the `ttl` and `metadata` options that are functions. */
  encode(loaded: unknown): Awaitable<{ data: Data; optionInput: unknown }>
  /** The argument for those options when a 304 has renewed the kept `value`. */
  optionInputOn304(value: T, response: ResponseLike): unknown
}

export const BYTES: Codec<EntryWithData> = {
  decode: asIs,
  encode: loaded => ({ data: isResponse(loaded) ? bodyOf(loaded) : checkData(loaded), optionInput: loaded }),
  optionInputOn304: (_entry, response) => response,
}

/** A value on disk that a load is to replace. */
export interface Kept<T> {
  record: IndexRecord
  data: Buffer
  value: T
}

/** One call of `fetch`. */
export interface Fetch<T> {
  keyspace: Keyspace
  key: string
  fullKey: string
  load: Load<unknown>
  codec: Codec<T>
  options: FetchOptions<never>
  windows: StaleWindows
  headers: HeaderFields
  /** In milliseconds. */
  timeout: number | undefined
  turn: Turn
}

/** The loaded bytes are wrong, so they must not be given either. */
const WRONG_VALUE = ['EINTEGRITY', 'EBADSIZE']

export const isWriteFailure = (error: unknown): boolean => isSystemError(error) && !hasCode(error, ...WRONG_VALUE)

export const keptFor = ({ ifError, whileRevalidate }: StaleWindows): number => Math.max(ifError, whileRevalidate)

async function putFor<T>(
  { keyspace, fullKey, options, windows, turn }: Fetch<T>,
  optionInput: unknown,
  response?: ResponseFacts,
  kept?: Kept<T>,
): Promise<Put> {
  const valueOf = (option: unknown): unknown => (typeof option === 'function' ? option(optionInput, response) : option)
  // A 304 has no value to make metadata from.
  const keepsMetadata = kept && (options.metadata === undefined || typeof options.metadata === 'function')
  const metadata = keepsMetadata ? kept.record.fields.metadata : await valueOf(options.metadata)
  const { integrity, size, signal, onProgress } = options
  const ttl = (await valueOf(options.ttl)) as Duration
  const more = { keptFor: keptFor(windows) || undefined, response }
  const draft = { more, ...draftFor(keyspace.shared, fullKey, { metadata, ttl }) }
  // Under `bestEffort`, a value that is too large fails only when it is written.
  const put = putOf(keyspace.shared, draft, { integrity, signal, onProgress })
  if (size != null) put.staging.size = checkCount(size, 'size')
  return Object.assign(put, { turn })
}

/** The entry that a put would have made. */
function unstored(keyspace: Keyspace, { draft, staging }: Put, data: Buffer): EntryWithData {
  const digestBy = (algorithm: string): Digest => ({ algorithm, hex: hashBytes(algorithm, data) })
  const wanted = staging.integrity && strongest(staging.integrity)
  checkSize(staging.size, data.length)
  if (wanted) checkIntegrity(wanted, [digestBy(wanted[0].algorithm)])
  return withData(keyspace, newRecord(draft, formatIntegrity(staging.algorithms.map(digestBy)), data.length), data)
}

/** Writes the entry, and gives it even if a later change to the key has kept it from being stored. */
async function write(keyspace: Keyspace, put: Put, data: Data): Promise<Loaded> {
  const { shared } = keyspace
  // A copy, since the loader may use its buffer again.
  let bytes: Awaitable<Buffer> | undefined = isStreamed(data) ? undefined : Buffer.from(toBuffer(data))
  // A stream is read back while pinned: by the next moment it may have expired, or been overwritten or evicted.
  // One that is too large for a Buffer is stored all the same.
  const stream = new Source(async pins => {
    const prepared = await prepareEntry(pins, put.draft, data, put.staging)
    await Promise.allSettled([(bytes = (async () => readContent(shared.root, prepared.digests, 'use'))())])
    return prepared
  })
  const record = await writeEntry(shared, put, (bytes as Buffer | undefined) ?? stream)
  const copy = (await bytes) as Buffer
  const entry = record ? withData(keyspace, record, copy) : unstored(keyspace, put, copy)
  return { entry, outcome: record && !put.turn?.isSuperseded && !isExpired(record.fields) ? 'stored' : 'unstored' }
}

/** A loader may answer after its call has failed or been aborted, with a stream that nobody else will end. */
export function abandonLoaded(loading: Promise<unknown>): void {
  loading.then(
    loaded => abandon(isResponse(loaded) ? loaded.body : loaded),
    () => {},
  )
}

/** One run of a loader. Without a `guard` the cache is disabled, or cannot be written for the reason in `writeFailure`. */
export class LoadRun<T> {
  #signal: AbortSignal | undefined

  constructor(
    private readonly fetch: Fetch<T>,
    private readonly kept: Kept<T> | undefined,
    private readonly guard: LoadGuard | undefined,
    private readonly writeFailure?: unknown,
  ) {}

  async run(): Promise<Loaded> {
    const { timeout, key, options } = this.fetch
    const tooLate = (): Error =>
      codedError('ETIMEDOUT', `The loader of ${describe(key)} took longer than ${timeout} ms`)
    try {
      return await withTimeout(timeout, options.signal, tooLate, signal => {
        this.#signal = signal
        return this.#ask(!options.force)
      })
    } catch (error) {
      if ([404, 410].includes(statusOf(error) ?? 0)) await this.#dropOldValue()
      throw error
    }
  }

  async #ask(mayRevalidate: boolean): Promise<Loaded> {
    const { fetch, kept } = this
    const { key, load, codec } = fetch
    const signal = this.#signal
    const old = kept && fieldsOf(kept.record)
    // A 304 to the caller's own condition says nothing of what is kept.
    const hasOwnCondition = 'if-none-match' in fetch.headers || 'if-modified-since' in fetch.headers
    const conditions = mayRevalidate && !hasOwnCondition ? conditionsFor(old?.response) : undefined
    const headers = { ...fetch.headers, ...conditions }
    const context = { signal, ...(Object.keys(headers).length > 0 && { headers }), ...(kept && { stale: kept.value }) }
    const loading = (async () => load(key, context))()
    try {
      const loaded = await abortable(signal, () => loading)
      if (loaded === undefined) return { outcome: 'unstored' }
      const response = isResponse(loaded) ? loaded : undefined
      holdErrors(response?.body ?? loaded)
      if (kept && old?.response && conditions && response?.status === NOT_MODIFIED) {
        abandon(response.body)
        if (!confirms(response, old.response, old.resource)) return await this.#ask(false)
        const put = await putFor(
          fetch,
          codec.optionInputOn304(kept.value, response),
          factsOf(response, old.response),
          kept,
        )
        return await this.#store(put, kept.data, response)
      }
      const { data, optionInput } = await abortable(signal, async () => codec.encode(loaded))
      const put = await putFor(fetch, optionInput, response && factsOf(response))
      // The functions among the options may have read the response, or cloned it, which replaces its body.
      return await this.#store(put, response && isStreamed(data) ? bodyOf(response) : data, response)
    } catch (error) {
      abandonLoaded(loading)
      throw error
    }
  }

  /** The put for what is not a `Response`; `undefined` if it may not be stored. */
  #putOfData(put: Put, data: Data): Put | undefined {
    const { keyspace, options, headers } = this.fetch
    if (hasBadStatus(data)) {
      const message =
        'fetch did not store the body of a node:http response that failed or is not whole. Check statusCode in the loader'
      warnOnce('HASHKEEP_HTTP_NO_RESPONSE', 'statusCode', message, keyspace.shared.warned)
      return undefined
    }
    if (!options.http) return put
    const more = { ...put.draft.more, http: { generated: Date.now(), mustRevalidate: false } }
    // Without the response, nothing shows that the answer to a request with headers may be given to others.
    if (Object.keys(headers).length === 0) return { ...put, draft: { ...put.draft, more } }
    const message =
      'fetch did not store a value, because with http and headers it must see the response. Return the Response from the loader'
    warnOnce('HASHKEEP_HTTP_NO_RESPONSE', 'http', message, keyspace.shared.warned)
    return undefined
  }

  /** The put as a response's status and headers make it; `undefined` if the response may not be stored. */
  #putOfResponse(put: Put, response: ResponseLike): Put | undefined {
    const { keyspace, options, headers, windows } = this.fetch
    const facts = put.draft.more?.response as ResponseFacts
    if (!isWholeAndFinal(facts)) return undefined
    const more = { ...put.draft.more, resource: resourceOf(response) }
    if (!options.http) {
      warnIfOverruled(facts, keyspace.shared.warned)
      return { ...put, draft: { ...put.draft, more } }
    }
    // The cookies that are not stored still count.
    const received = { status: facts.status, headers: { ...facts.headers, ...headersOf(response) } }
    const ttl = options.ttl == null ? undefined : put.draft.ttl
    const life = lifeOf(headers, received, { ttl, windows, isRedirected: Boolean(response.redirected) })
    if (!life) return undefined
    const { fresh, ...fields } = life
    const draft = { ...put.draft, ttl: Math.min(fresh, keyspace.shared.settings.maxTtl), more: { ...more, ...fields } }
    return { ...put, draft }
  }

  async #store(plain: Put, source: Data, response: ResponseLike | undefined): Promise<Loaded> {
    const { keyspace, fullKey, options, headers } = this.fetch
    const { guard } = this
    const allowed = response ? this.#putOfResponse(plain, response) : this.#putOfData(plain, source)
    const data =
      isStreamed(source) && (options.bestEffort || !allowed) ? await collect(chunksOf(source, this.#signal)) : source
    const bytes = (): Awaitable<Buffer> => (isStreamed(data) ? collect(chunksOf(data, this.#signal)) : toBuffer(data))
    const onlyLoaded = async (): Promise<EntryWithData> => unstored(keyspace, allowed ?? plain, await bytes())
    if (!allowed || keyspace.shared.scratch) {
      if (response && isWholeAndFinal(response) && this.kept) await this.#dropOldValue()
      return { entry: await onlyLoaded(), outcome: 'unstored' }
    }
    try {
      if (!guard) throw this.writeFailure
      const signal = isStreamed(data) ? this.#signal : options.signal
      const { isUnchanged, shortcut } = guard
      const guarded = { isUnchanged, shortcut, ...allowed, staging: { ...allowed.staging, signal } }
      const vary = options.http ? varyOf(plain.draft.more?.response) : []
      const put = vary.length > 0 ? await asVariant(keyspace.shared, guarded, guard, vary, headers) : guarded
      if (!put) return { entry: await onlyLoaded(), outcome: 'unstored' }
      const { entry, outcome } = await write(keyspace, put, data)
      return {
        entry: entry && Object.assign(entry, { key: this.fetch.key }),
        outcome: vary.length > 0 ? 'unstored' : outcome,
      }
    } catch (error) {
      if (!options.bestEffort || !isWriteFailure(error) || options.signal?.aborted) throw error
      const entry = await onlyLoaded()
      keyspace.shared.events.emit('writeError', { key: fullKey, error: error as Error })
      return { entry, outcome: 'unwritable' }
    }
  }

  /** A forced load has not asked the remotes, from which the next call would get the old value. */
  async #isOnRemote(): Promise<boolean> {
    const { keyspace, fullKey, options } = this.fetch
    if (!options.force || options.integrity != null || isLive(this.guard?.seen)) return false
    const record = (await keyspace.shared.tiers?.peek([fullKey], options.signal))?.get(fullKey)
    return record !== undefined && !record.fields.tree
  }

  /** Removes the value that the origin has withdrawn, with its variants, unless the key has changed since. */
  async #dropOldValue(): Promise<void> {
    const { keyspace, fullKey, turn, options } = this.fetch
    const { shared } = keyspace
    const { guard } = this
    // A live value that this call could not use, such as one of another integrity, is not known to be the origin's.
    const seen = guard?.seen
    const isHere = seen?.digests.length && (this.kept || isExpired(seen.fields))
    if (!guard || !(isHere || (await this.#isOnRemote()))) return
    // A touch or new metadata leaves it the withdrawn value.
    const isOld: LoadGuard['isUnchanged'] = newest =>
      guard.isUnchanged(newest) || Boolean(newest && seen?.digests.length && isSamePut(newest.fields, seen.fields))
    const remove = (key: string, goes: LoadGuard['isUnchanged']): Promise<IndexRecord | undefined> => {
      const decide: Addition['decide'] = (newest, removal) => (goes(newest) ? removal : undefined)
      return turn.commit(() => shared.commit({ record: tombstone(key), decide, load: guard }), undefined)
    }
    const old = this.kept?.record
    try {
      // Another variant's load may have changed the key. This variant goes all the same.
      if (!(await remove(fullKey, isOld)) && old && old.fields.key !== fullKey)
        await remove(old.fields.key, newest => newest !== undefined && isSamePut(newest.fields, old.fields))
    } catch (error) {
      if (!options.bestEffort || !isWriteFailure(error)) throw error
      shared.events.emit('writeError', { key: fullKey, error: error as Error })
    }
  }
}
