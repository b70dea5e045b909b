// What the cache holds for one `fetch`: a fresh value, a stale one that may still be served, or one to revalidate.
import { unless } from '../../base/awaitable'
import { SECOND } from '../../base/units'
import { readValue } from '../../folders/trees/value'
import { type Digest, strongest, toDigests } from '../../format/digest'
import { hashBytes } from '../../format/hash'
import { type IndexRecord, isExpired, isPastRetention } from '../../format/record'
import type { SharedState } from '../shared-state'
import { accepts, fieldsOf, type StaleWindows, staleWindowsOf } from './http-rules'
import { type Fetch, type Kept, keptFor } from './load'
import { readLocal } from './lookup'
import { type Decode, type Hit, valueReader, withData } from './read'
import { isWholeAndFinal } from './response'
import { isPlaceholder, variantKey } from './variants'

function matches(data: Buffer, integrity: readonly Digest[] | undefined): boolean {
  if (!integrity) return true
  const wanted = strongest(integrity)
  const actual = hashBytes(wanted[0].algorithm, data)
  return wanted.some(({ hex }) => hex === actual)
}

export class FetchReader<T> {
  readonly #shared: SharedState
  /** Gives `undefined` for an entry that this call may not be answered with. */
  readonly decode: Decode<T>

  constructor(private readonly fetch: Fetch<T>) {
    const { keyspace, codec, options } = fetch
    const integrity = options.integrity == null ? undefined : toDigests(options.integrity)
    this.#shared = keyspace.shared
    // Earlier versions stored partial responses.
    this.decode = entry =>
      matches(entry.data, integrity) && (!entry.response || isWholeAndFinal(entry.response))
        ? codec.decode(entry)
        : undefined
  }

  /** The key of the entry that answers this request, which with `http` may be a variant's. */
  async key(): Promise<string> {
    const { fullKey, options, headers } = this.fetch
    return options.http ? variantKey(this.#shared, fullKey, headers) : fullKey
  }

  async #valueOf(record: IndexRecord): Promise<Kept<T> | undefined> {
    const { keyspace, key, options } = this.fetch
    // A value that was stored without `http` may be private, or another request's variant.
    if (isPlaceholder(record) || (options.http && !fieldsOf(record).http)) return undefined
    const data = await readValue(this.#shared.root, record, this.#shared.access, options.signal)
    if (!data) return undefined
    const entry = Object.assign(
      withData(keyspace, record, data),
      { key },
      isExpired(record.fields) && { stale: true as const },
    )
    const { http } = fieldsOf(record)
    if (http && entry.response)
      entry.response.headers.age = String(Math.max(0, Math.floor((Date.now() - http.generated) / SECOND)))
    const value = await this.decode(entry)
    return value === undefined ? undefined : { record, data, value }
  }

  readonly fresh = async (): Promise<Hit<T> | undefined> => {
    const { keyspace, fullKey, options, headers } = this.fetch
    if (options.force) return undefined
    if (!options.http) return valueReader(keyspace, this.decode, options.signal)(fullKey)
    const key = await this.key()
    const found = await readLocal(this.#shared, key, record => {
      // Variants may have appeared since the key was chosen.
      const isOwnVariant = async (): Promise<boolean> => !fieldsOf(record).variants || (await this.key()) === key
      return accepts(headers, record.fields)
        ? isOwnVariant().then(is => (is ? this.#valueOf(record) : undefined))
        : undefined
    })
    return found && { value: found.value, size: found.data.length }
  }

  /** The value that a load would replace. A call that asks for no stale value sees one only if it was stored to be kept. */
  async kept(): Promise<Kept<T> | undefined> {
    const { options, windows } = this.fetch
    const key = await this.key()
    const record = await this.#shared.newest(key)
    if (!record?.digests.length || !(isExpired(record.fields) || options.force || options.http)) return undefined
    if (isPastRetention(record.fields) && isPastRetention({ ...record.fields, keptFor: keptFor(windows) }))
      return undefined
    if (key !== (await this.key())) return undefined
    return unless(['ENOENT', 'EINTEGRITY'], () => this.#valueOf(record))
  }

  /** The old value, if that period has not ended, and the milliseconds that are left of it. */
  async staleWithin(period: keyof StaleWindows): Promise<(Kept<T> & { left: number }) | undefined> {
    const { options, headers, windows } = this.fetch
    const kept = options.http || windows[period] > 0 ? await this.kept() : undefined
    if (!kept) return undefined
    const { fields } = kept.record
    const window = (options.http ? staleWindowsOf(headers, fields, windows) : windows)[period]
    const left = (fields.expires ?? Infinity) + window - Date.now()
    return window > 0 && left > 0 ? { ...kept, left } : undefined
  }
}
