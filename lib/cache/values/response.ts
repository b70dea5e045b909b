// An HTTP response as the result of a loader.
import { hash } from 'node:crypto'
import { codedError } from '../../base/errors'
import { type Data, abandon, checkData } from '../../base/streams/source'
import type { ResponseFacts } from '../../format/record'

/** By lower-case name. */
export type HeaderFields = Record<string, string>

/** What `fetch()` resolves to, from any implementation. */
export interface ResponseLike {
  ok: boolean
  status: number
  body: unknown
  bodyUsed?: boolean
  url?: string
  redirected?: boolean
  headers?: unknown
}

export const NOT_MODIFIED = 304

/** Cookies, and what belongs to one connection. */
const NOT_KEPT = /^(set-cookie2?|connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade)$/
/** `fetch` decodes a body, so after an encoding these are untrue of the bytes that are stored. */
const OF_ENCODED_BODY = ['content-encoding', 'content-length']

/** The members of a header that is a list, in lower case. A comma inside quotes separates nothing. */
export const listIn = (header: unknown): string[] =>
  (String(header ?? '').match(/("(\\.|[^"\\])*"|[^,])+/g) ?? []).map(item => item.trim().toLowerCase()).filter(Boolean)

export function isResponse(value: unknown): value is ResponseLike {
  const response = value as Partial<ResponseLike & { arrayBuffer: unknown }> | undefined
  return (
    typeof response?.ok === 'boolean' &&
    typeof response.status === 'number' &&
    typeof response.arrayBuffer === 'function'
  )
}

/** What is left of a body that has been read from would pass for the whole value. */
function assertUnread({ bodyUsed }: ResponseLike): void {
  if (bodyUsed)
    throw codedError('EBADDATA', "The response's body has already been read from. Read a clone() of the response")
}

/** Whether a stream is a `node:http` response whose body is not the whole value. */
export function hasBadStatus(stream: unknown): boolean {
  const status = (stream as { statusCode?: unknown }).statusCode
  return typeof status === 'number' && (status >= 300 || !isWholeAndFinal({ status }))
}

export function bodyOf(response: ResponseLike): Data {
  const { ok, status, body, url = '' } = response
  if (ok) {
    assertUnread(response)
    return checkData(body ?? '')
  }
  abandon(body)
  // Without credentials or a query, which may hold a signature.
  const shown = url.replace(/\/\/[^/]*@/, '//').replace(/[?#].*/s, '')
  throw codedError('EHTTP', `${shown || 'The server'} answered ${status}`, { status, url: shown })
}

export function headersOf(response: ResponseLike): HeaderFields {
  const given = response.headers ?? {}
  const pairs = Symbol.iterator in Object(given) ? [...(given as Iterable<[string, unknown]>)] : Object.entries(given)
  return Object.fromEntries(pairs.map(([name, value]) => [name.toLowerCase(), String(value)]))
}

/** False for 202 Accepted, whose answer is still to come, and for 206 and 226, which hold a part or a difference. */
export const isWholeAndFinal = ({ status }: { status: number }): boolean => ![202, 206, 226].includes(status)

/** Names the URL that answered. It is hashed, because a URL may hold credentials. */
export const resourceOf = ({ url }: ResponseLike): string | undefined => (url ? hash('sha256', url) : undefined)

/** Whether a 304 is about the kept response. After a redirect, another resource may have the same validator. */
export function confirms(response: ResponseLike, kept: ResponseFacts, resource: string | undefined): boolean {
  const [etag, keptEtag] = [headersOf(response), kept.headers].map(({ etag }) => etag?.replace(/^W\//, ''))
  if (etag && keptEtag && etag !== keptEtag) return false
  return resource && response.url ? resource === resourceOf(response) : !response.redirected
}

/** A 304 updates the headers of the response that it `renews`, whose own Age and Date end with that. */
export function factsOf(response: ResponseLike, renews?: ResponseFacts): ResponseFacts {
  const given = headersOf(response)
  // Connection names more headers of one connection. Those that say whom the value may be given to stay.
  const dropped = listIn(given.connection).filter(name => name !== 'vary' && name !== 'cache-control')
  if (renews || 'content-encoding' in given) dropped.push(...OF_ENCODED_BODY)
  const kept = Object.entries(given).filter(([name]) => !NOT_KEPT.test(name) && !dropped.includes(name))
  const old = renews?.headers
  const renewed = {
    ...old,
    ...(old?.age && { age: '0' }),
    ...(old?.date && { date: new Date(Date.now()).toUTCString() }),
  }
  return { status: renews?.status ?? response.status, headers: { ...renewed, ...Object.fromEntries(kept) } }
}

/** The headers that ask whether a kept response is still current; `undefined` if it gave no way to ask. */
export function conditionsFor(kept: ResponseFacts | undefined): Record<string, string> | undefined {
  const { etag, 'last-modified': modified } = kept?.headers ?? {}
  if (!etag && !modified) return undefined
  return { ...(etag && { 'if-none-match': etag }), ...(modified && { 'if-modified-since': modified }) }
}
