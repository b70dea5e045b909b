// What RFC 9111 lets a shared cache do with a response. `http-cache-semantics` says only what may be stored: its
// `maxAge` trusts malformed dates, and its `evaluateRequest` needs the request's headers, with credentials, on disk.
import CachePolicy from 'http-cache-semantics'
import { badOption } from '../../base/errors'
import { DAY, SECOND } from '../../base/units'
import { warnOnce } from '../../base/warn'
import type { IndexRecord, RecordFields, ResponseFacts } from '../../format/record'
import { type HeaderFields, conditionsFor, listIn } from './response'

/** A response with a validator is kept for a week after it expires, so that a 304 can save its download. */
const KEPT_FOR_REVALIDATION = 7 * DAY
/** The three forms of RFC 9110. The last, that of C's `asctime`, is in GMT without saying so. */
const HTTP_DATE =
  /^(mon|tue|wed|thu|fri|sat|sun)((, \d\d \w{3} \d{4}|\w*day, \d\d-\w{3}-\d\d) \d\d(:\d\d){2} GMT| \w{3} [ \d]\d \d\d(:\d\d){2} \d{4})$/i

/** Milliseconds after its expiry for which a value may still be given. */
export interface StaleWindows {
  ifError: number
  whileRevalidate: number
}

/** The fields that only `fetch` reads in a record. */
export interface FetchedFields extends RecordFields {
  /** The hash of the URL that answered. */
  resource?: string
  /** Present if it was stored under `http`. `generated` is when its age was 0. */
  http?: { generated: number; mustRevalidate: boolean }
  /** The request headers that choose among the key's variants, and the salt of their keys. */
  variants?: { vary: string; salt: string }
}

export const fieldsOf = (record: IndexRecord): FetchedFields => record.fields

/** The `headers` option, copied. The error does not show it, because it may hold credentials. */
export function requestHeaders(given: unknown): HeaderFields {
  if (given == null) return {}
  const refusal = (): Error => badOption('headers', 'names with text values', typeof given)
  if (typeof given !== 'object') throw refusal()
  const headers = new Map<string, string>()
  for (const pair of Symbol.iterator in given ? (given as Iterable<unknown>) : Object.entries(given)) {
    const [name, value] = Array.isArray(pair) ? (pair as unknown[]) : []
    if (typeof name !== 'string' || !['string', 'number', 'undefined'].includes(typeof value)) throw refusal()
    if (value === undefined) continue
    const earlier = headers.get(name.toLowerCase())
    headers.set(name.toLowerCase(), (earlier === undefined ? '' : `${earlier}, `) + String(value).trim())
  }
  return Object.fromEntries(headers)
}

/** A count of seconds in milliseconds, with the standard's limit; 0 if it is anything but digits. */
const spanOf = (seconds = ''): number => (/^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * SECOND : 0)

/** NaN unless the text is an HTTP date. `Date.parse` alone takes 3600 for a year, and 31 February for a day in March. */
function timeOf(text = ''): number {
  const date = new Date(HTTP_DATE.test(text) ? text.replace(/\d$/, '$& GMT') : NaN)
  return date.getUTCDate() === Number(/\d+/.exec(text)) ? date.getTime() : NaN
}

/** The directives of Cache-Control, each with its argument in milliseconds, or NaN. Of two alike, the first counts. */
function directivesOf(headers: HeaderFields = {}): Map<string, number> {
  const directives = listIn(headers['cache-control'] ?? /no-cache/i.exec(headers.pragma)).reverse()
  const pairs = directives.map(directive => directive.replace(/="(.*)"$/, '=$1').split(/=(.*)/))
  return new Map(pairs.map(([name, seconds]) => [name.trim(), seconds === undefined ? NaN : spanOf(seconds)]))
}

/** How long a response is fresh from when it was made. A life that is stated but cannot be read is none. */
function lifetimeOf(headers: HeaderFields, directives: Map<string, number>, ttl: number | undefined): number {
  const date = timeOf(headers.date) || Date.now()
  const untilExpires = 'expires' in headers ? Math.max(0, timeOf(headers.expires) - date) : undefined
  const guessed = Math.max(directives.has('immutable') ? DAY : 0, (date - timeOf(headers['last-modified'])) / 10 || 0)
  return (directives.get('s-maxage') ?? directives.get('max-age') ?? untilExpires ?? ttl ?? guessed) || 0
}

export const varyOf = (response: ResponseFacts | undefined): string[] =>
  [...new Set(listIn(response?.headers.vary))].sort()

/** The call's stale periods, widened by the response's own. */
function widened({ ifError, whileRevalidate }: StaleWindows, response: ResponseFacts | undefined): StaleWindows {
  const directives = directivesOf(response?.headers)
  const longer = (ms: number, name: string): number => Math.max(ms, directives.get(name) || 0)
  return {
    ifError: longer(ifError, 'stale-if-error'),
    whileRevalidate: longer(whileRevalidate, 'stale-while-revalidate'),
  }
}

/** For how many milliseconds a response is fresh, and its record's fields; `undefined` if it is not to be stored. */
export function lifeOf(
  request: HeaderFields,
  response: ResponseFacts,
  { ttl, windows, isRedirected }: { ttl: number | undefined; windows: StaleWindows; isRedirected: boolean },
): (Pick<FetchedFields, 'keptFor' | 'http'> & { fresh: number }) | undefined {
  // The library knows directives only in lower case, and would look for them inside quotes.
  const forLibrary = (headers: HeaderFields): { headers: HeaderFields } => ({
    headers: { ...headers, 'cache-control': [...directivesOf(headers).keys()].join() },
  })
  const { status, headers } = response
  const policy = new CachePolicy(forLibrary(request), { status, ...forLibrary(headers) }, { shared: true })
  if (!policy.storable() || varyOf(response).includes('*')) return undefined
  const directives = directivesOf(headers)
  const has = (...names: string[]): boolean => names.some(name => directives.has(name))
  // The headers of a redirect are not seen. So it is not known to last, and any request header may have chosen its target.
  const mayBePersonal = isRedirected && Object.keys(request).length > 0
  const isNeverReused = mayBePersonal || has('no-cache') || ('set-cookie' in headers && !has('public', 'immutable'))
  const age = spanOf(listIn(headers.age)[0])
  const fresh =
    isNeverReused || isRedirected ? 0 : Math.min(lifetimeOf(headers, directives, ttl) - age, ttl ?? Infinity)
  const mustRevalidate = isNeverReused || has('must-revalidate', 'proxy-revalidate', 's-maxage')
  const stale = mustRevalidate ? [] : Object.values(widened(windows, response))
  const keptFor = Math.max(conditionsFor(response) ? KEPT_FOR_REVALIDATION : 0, ...stale)
  if (fresh + keptFor <= 0) return undefined
  return { fresh, keptFor: keptFor || undefined, http: { generated: Date.now() - age, mustRevalidate } }
}

/** Whether the request's own Cache-Control accepts a stored response without asking the origin. */
export function accepts(request: HeaderFields, { http, expires = Infinity }: FetchedFields): boolean {
  const asked = directivesOf(request)
  const now = Date.now()
  const isTooOld = now - Number(http?.generated) >= (asked.get('max-age') ?? NaN)
  return !http || !(asked.has('no-cache') || isTooOld || expires - now < (asked.get('min-fresh') ?? NaN))
}

/** For how long after its expiry a stored response may answer this request. */
export function staleWindowsOf(request: HeaderFields, fields: FetchedFields, given: StaleWindows): StaleWindows {
  if (fields.http?.mustRevalidate) return { ifError: 0, whileRevalidate: 0 }
  const { ifError, whileRevalidate } = widened(given, fields.response)
  const asked = directivesOf(request)
  const maxStale = asked.get('max-stale') ?? 0
  return {
    ifError: asked.has('no-cache') ? given.ifError : Math.max(ifError, asked.get('stale-if-error') || 0),
    whileRevalidate: accepts(request, fields)
      ? Math.max(whileRevalidate, Number.isNaN(maxStale) ? Infinity : maxStale)
      : 0,
  }
}

/** For a response that is stored without `http`. Accept-Encoding does not count, since the decoded body is stored. */
export function warnIfOverruled(response: ResponseFacts, warned: Set<string>): void {
  const directives = directivesOf(response.headers)
  const varies = varyOf(response).some(name => name !== 'accept-encoding')
  if (!varies && !directives.has('private') && !directives.has('no-store')) return
  const message =
    'fetch stored a response that is marked private, no-store or Vary, and will give it to every caller of its key. ' +
    'Pass http: true with the headers of the request, or give each user a key of their own'
  warnOnce('HASHKEEP_HTTP_OVERRULED', 'http', message, warned)
}
