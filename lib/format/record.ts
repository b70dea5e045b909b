// One index record, and the text of a bucket: `\n<byte length of json>\n<sha1 of json>\t<json>` for each record.
import { hash } from 'node:crypto'
import { codedError, describe } from '../base/errors'
import { toJson } from '../base/json'
import { KiB, MiB } from '../base/units'
import { type Digest, parseIntegrity } from './digest'

export const MAX_KEY_BYTES = 64 * KiB
export const MAX_RECORD_BYTES = 16 * MiB
/** The limit on a bucket that comes from a remote or an archive. */
export const MAX_BUCKET_BYTES = 4 * MAX_RECORD_BYTES
/** Compaction keeps this many records of a key, because npm stores the variants of one URL under one key. */
export const RECORDS_KEPT = 32

const NEWLINE = 0x0a
const TAB = 0x09
const CLOSING_BRACE = 0x7d
const CHECKSUM_LENGTH = 40
const MAX_LENGTH_DIGITS = 9

export interface ResponseFacts {
  status: number
  /** By lower-case name. */
  headers: Record<string, string>
}

export interface RecordFields {
  key: string
  /** `null` hides the key. */
  integrity: string | null
  time: number
  size: number
  metadata?: unknown
  expires?: number
  /** The life that the entry was stored with. Present only once `time` and `expires` no longer tell it. */
  ttl?: number
  /** When the value was stored. Present only once a change to the record alone has moved `time`. */
  storedAt?: number
  /** For this many milliseconds after it expires, `fetch` may still give it. */
  keptFor?: number
  /** Of the HTTP response that it came from. */
  response?: ResponseFacts
  /** The content is a tree's manifest. */
  tree?: true
  /** A tree's modes, times and selection. */
  attributes?: string
}

export interface IndexRecord {
  readonly fields: RecordFields
  /** Empty if the record hides its key. */
  readonly digests: readonly Digest[]
  /** As written. Rewrites copy this, so fields that this version does not know survive. */
  readonly json: string
  /** Stock cacache wrote it: it has no length line. Rewrites keep it so, because that writer drops our fields. */
  readonly isStock?: true
  /** The id of a remote that is known to have had this entry. It is kept out of `json`, because learning it is no change. */
  readonly seenOn?: string
  /** Only on a record that is being copied: the key's older answers to other HTTP requests, oldest first. */
  readonly variants?: readonly IndexRecord[]
}

/** What a writer knows of a record before the content is in. Making one checks it and takes a snapshot. */
export interface Draft {
  readonly key: string
  readonly metadataJson: string | undefined
  /** Milliseconds from the moment the record is made. */
  readonly ttl?: number
  readonly time?: number
  readonly tree?: true
  readonly more?: Pick<RecordFields, 'keptFor' | 'response' | 'expires' | 'ttl' | 'attributes'>
}

export function checkKey(key: unknown): string {
  if (typeof key !== 'string') throw codedError('EBADKEY', `A key must be a string, not ${describe(key)}`)
  if (key.length * 3 > MAX_KEY_BYTES && Buffer.byteLength(key) > MAX_KEY_BYTES) {
    throw codedError('ETOOLARGE', `A key may have 64 KiB; this one has ${Buffer.byteLength(key)} bytes`, {
      limit: MAX_KEY_BYTES,
    })
  }
  return key
}

function checkRecordSize(bytes: number): void {
  if (bytes <= MAX_RECORD_BYTES) return
  const message = `A record may have 16 MiB; this one has ${bytes} bytes. Store large metadata as content`
  throw codedError('ETOOLARGE', message, { limit: MAX_RECORD_BYTES })
}

export function draftOf(
  key: string,
  options: { metadata?: unknown; ttl?: number; time?: number; tree?: true },
  encode = toJson,
): Draft {
  const { metadata, ttl, time, tree } = options
  const metadataJson = metadata === undefined ? undefined : encode(metadata, 'EBADMETADATA', 'The metadata')
  checkRecordSize(Buffer.byteLength(checkKey(key)) + Buffer.byteLength(metadataJson ?? ''))
  return { key, metadataJson, ttl, time, tree }
}

export function expiryAfter(ttl: number | undefined, now: number): number | undefined {
  return ttl === undefined || now + ttl > Number.MAX_SAFE_INTEGER ? undefined : Math.ceil(now + ttl)
}

function recordOf(json: string): IndexRecord {
  checkRecordSize(Buffer.byteLength(json))
  return parseRecord(json) as IndexRecord
}

export function newRecord(draft: Draft, integrity: string | null, size: unknown): IndexRecord {
  const now = Date.now()
  const expires = expiryAfter(draft.ttl, now)
  const head = JSON.stringify({ key: draft.key, integrity, time: draft.time || now, size })
  return recordOf(
    head.slice(0, -1) +
      (draft.metadataJson === undefined ? '' : `,"metadata":${draft.metadataJson}`) +
      (expires === undefined ? '' : `,"expires":${expires}`) +
      (draft.more ? JSON.stringify(draft.more).slice(1, -1).replace(/^./, ',$&') : '') +
      (draft.tree ? ',"tree":true}' : '}'),
  )
}

export function tombstone(key: string): IndexRecord {
  return newRecord(draftOf(key, {}), null, undefined)
}

/** The life that the entry was stored with, in milliseconds; `undefined` if that was for ever. */
export function storedTtl({ ttl, expires, time }: RecordFields): number | undefined {
  if (typeof ttl === 'number') return ttl
  return typeof expires === 'number' ? Math.max(0, expires - time) : undefined
}

/** When the value was put, whatever was touched since. */
export const storedAtOf = ({ storedAt, time }: RecordFields): number => storedAt ?? time

/** Whether both records come from one put, whatever was touched since. */
export const isSamePut = (a: RecordFields, b: RecordFields): boolean =>
  a.integrity === b.integrity && storedAtOf(a) === storedAtOf(b)

/** Whether `a` should replace `b`. A touch of an older value does not make it the newer one. */
export const isNewer = ({ fields: a }: IndexRecord, { fields: b }: IndexRecord): boolean =>
  a.integrity === b.integrity ? a.time > b.time : storedAtOf(a) > storedAtOf(b)

/** The same record with some fields changed. */
export function amend(record: IndexRecord, changes: Partial<RecordFields>): IndexRecord {
  if (changes.metadata !== undefined) toJson(changes.metadata, 'EBADMETADATA', 'The metadata')
  const kept = changes.time === undefined ? undefined : { ttl: storedTtl(record.fields) }
  return recordOf(JSON.stringify({ ...(JSON.parse(record.json) as RecordFields), ...kept, ...changes }))
}

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null

/**
 * Another program may have written any JSON in a field, and an object throws where it is used as a number or as text.
 * Such a field reads as absent, and stays in the record's `json`. Text for a number passes, as it does in cacache.
 */
function dropOddFields(fields: Partial<RecordFields>): void {
  if (isObject(fields.time)) fields.time = 0
  if (isObject(fields.size)) delete fields.size
  if (isObject(fields.expires)) delete fields.expires
  if (isObject(fields.keptFor)) delete fields.keptFor
  if (isObject(fields.attributes)) delete fields.attributes
  if (fields.tree) fields.tree = true
  if (fields.response !== undefined && !isResponse(fields.response)) delete fields.response
}

const isResponse = (response: ResponseFacts | null): boolean =>
  typeof response?.status === 'number' && isObject(response.headers) && !Object.values(response.headers).some(isObject)

/** `undefined` if the text is not a record. */
export function parseRecord(json: string): IndexRecord | undefined {
  let fields: RecordFields | null
  try {
    fields = JSON.parse(json) as RecordFields | null
  } catch {
    return undefined
  }
  if (typeof fields?.key !== 'string') return undefined
  dropOddFields(fields)
  if (!fields.integrity) return { fields, digests: [], json }
  const digests = typeof fields.integrity === 'string' ? parseIntegrity(fields.integrity) : []
  return digests.length > 0 ? { fields, digests, json } : undefined
}

export function isExpired({ expires }: { expires?: number }, now?: number): boolean {
  return typeof expires === 'number' && expires <= (now ?? Date.now())
}

/** Whether a key whose newest record this is has a value. */
export function isLive(record: IndexRecord | undefined): record is IndexRecord {
  return record !== undefined && record.digests.length > 0 && !isExpired(record.fields)
}

/** Past its expiry, and past the time for which it is kept as stale. */
export function isPastRetention({ expires, keptFor }: Pick<RecordFields, 'expires' | 'keptFor'>): boolean {
  return typeof expires === 'number' && expires + (Number(keptFor) || 0) <= Date.now()
}

/** Whether a key whose newest record this is has a value, or a stale one. */
export function isKept(record: IndexRecord | undefined): record is IndexRecord {
  return record !== undefined && record.digests.length > 0 && !isPastRetention(record.fields)
}

const SEEN_ON = /^,"seenOn":"([0-9a-f]{16})"}$/
const SEEN_ON_LENGTH = ',"seenOn":""}'.length + 16

const withSeenOn = (record: IndexRecord): IndexRecord =>
  record.seenOn ? { ...record, json: `${record.json.slice(0, -1)},"seenOn":"${record.seenOn}"}` } : record

function parseStored(json: string): IndexRecord | undefined {
  const seenOn = json.at(-2) === '"' ? SEEN_ON.exec(json.slice(-SEEN_ON_LENGTH))?.[1] : undefined
  if (!seenOn) return parseRecord(json)
  const record = parseRecord(`${json.slice(0, -SEEN_ON_LENGTH)}}`)
  return record && { ...record, seenOn }
}

export function encodeRecords(records: readonly IndexRecord[]): Buffer {
  return Buffer.from(
    records
      .map(withSeenOn)
      .map(({ json, isStock }) => `${isStock ? '' : `\n${Buffer.byteLength(json)}`}\n${hash('sha1', json)}\t${json}`)
      .join(''),
  )
}

function checkedRecord(bytes: Buffer, start: number, end: number): IndexRecord | undefined {
  if (bytes[end - 1] !== CLOSING_BRACE) return undefined
  const json = bytes.toString('utf8', start + CHECKSUM_LENGTH + 1, end)
  return hash('sha1', json) === bytes.toString('latin1', start, start + CHECKSUM_LENGTH) ? parseStored(json) : undefined
}

const lineStart = (bytes: Buffer, end: number): number => (end === 0 ? 0 : bytes.lastIndexOf(NEWLINE, end - 1) + 1)

function lengthIn(bytes: Buffer, start: number, end: number): number | undefined {
  if (end <= start || end - start > MAX_LENGTH_DIGITS) return undefined
  let length = 0
  for (let at = start; at < end; at++) {
    const digit = bytes[at] - 0x30
    if (digit < 0 || digit > 9) return undefined
    length = length * 10 + digit
  }
  return length
}

/**
 * Visits the valid records, newest first, until `visit` returns true. Returns whether it passed over any damage.
 *
 * A record stands on its checksum alone, because a length line may be the stump of a torn append that a record from
 * cacache happens to follow. The length finds the end of a record that a power cut has padded with NULs.
 */
export function scanRecords(bytes: Buffer, visit: (record: IndexRecord) => boolean | void): boolean {
  let damaged = false
  for (let end = bytes.length; end > 0;) {
    const start = lineStart(bytes, end)
    let next = start - 1
    if (end - start > CHECKSUM_LENGTH && bytes[start + CHECKSUM_LENGTH] === TAB) {
      const above = start > 0 ? lineStart(bytes, start - 1) : 0
      const length = lengthIn(bytes, above, start - 1)
      const statedEnd = length === undefined ? end : start + CHECKSUM_LENGTH + 1 + length
      const record =
        checkedRecord(bytes, start, end) ?? (statedEnd < end ? checkedRecord(bytes, start, statedEnd) : undefined)
      if (!record || statedEnd !== end) damaged = true
      if (record && visit(length === undefined ? { ...record, isStock: true } : record)) break
      if (length !== undefined) next = above - 1
    } else if (end > start) {
      damaged = true
    }
    end = next
  }
  return damaged
}

/** Oldest first. */
export function decodeRecords(bytes: Buffer): { records: IndexRecord[]; damaged: boolean } {
  const records: IndexRecord[] = []
  const damaged = scanRecords(bytes, record => void records.push(record))
  return { records: records.reverse(), damaged }
}

/** The newest record of each key. A bucket holds several keys when their UTF-8 is equal, as with lone surrogates. */
export function newestByKey(records: readonly IndexRecord[]): IndexRecord[] {
  return records.length < 2 ? [...records] : [...new Map(records.map(record => [record.fields.key, record])).values()]
}

export function newestOf(records: readonly IndexRecord[], key: string): IndexRecord | undefined {
  return records.findLast(record => record.fields.key === key)
}

export type RecordTest = (record: IndexRecord) => boolean

/** What npm's HTTP cache keeps in a record's metadata. */
interface HttpMetadata {
  reqHeaders?: unknown
  status?: unknown
}

const httpMetadata = (record: IndexRecord): HttpMetadata => record.fields.metadata ?? {}

/** npm stores a redirect as a record with a status and no content. Any other empty record is a removal. */
export const isRemoval = (record: IndexRecord): boolean => record.digests.length === 0 && !httpMetadata(record).status

/** The HTTP request that the record answers, if it is one of npm's. */
export function requestOf(record: IndexRecord): string | undefined {
  const { reqHeaders } = httpMetadata(record)
  try {
    return reqHeaders ? JSON.stringify(reqHeaders) : undefined
  } catch {
    // Headers nested deeper than the stack allows are not npm's.
    return undefined
  }
}

function currentOfKey(newestFirst: IndexRecord[]): IndexRecord[] {
  const current: IndexRecord[] = []
  const requests = new Set<string | undefined>()
  for (const record of newestFirst) {
    const request = requestOf(record)
    if (isRemoval(record) || (current.length > 0 && !request)) break
    if (current.length === 0 || (!requests.has(request) && !isExpired(record.fields))) current.push(record)
    if (!request) break
    requests.add(request)
  }
  return current
}

/**
 * For each key that is not removed: its newest record, then the older ones that answer other HTTP requests.
 * npm needs those offline: it keeps a package's full and abbreviated metadata under one key.
 */
export function currentRecords(records: readonly IndexRecord[]): IndexRecord[][] {
  if (records.length === 1) return isRemoval(records[0]) ? [] : [[records[0]]]
  const byKey = new Map<string, IndexRecord[]>()
  for (const record of records.toReversed()) {
    const history = byKey.get(record.fields.key)
    if (history) history.push(record)
    else byKey.set(record.fields.key, [record])
  }
  return [...byKey.values()].map(currentOfKey).filter(current => current.length > 0)
}
