// cacache's `put` and `put.stream`, and the options that they share with the other calls that write.
import { type EventEmitter, once } from 'node:events'
import type { Minipass } from 'minipass'
import { unless } from '../base/awaitable'
import { badOption } from '../base/errors'
import { toLooseJson } from '../base/json'
import { CallLimiter, rejecting } from '../base/limiter'
import { snapshotOptions } from '../base/options'
import { InputStream } from '../base/streams/input-stream'
import { type Bytes, type Feed, snapshotData, toBuffer } from '../base/streams/source'
import { type Duration, optionalDuration } from '../base/units'
import type { Attestation, StageOptions } from '../core/content/stage'
import { prepareEntry } from '../core/entries/write'
import { type Memoize, Memoizer } from '../core/memo/memo'
import { Disk } from '../disk/disk'
import {
  checkAlgorithm,
  DEFAULT_ALGORITHM,
  type Digest,
  digestFromHex,
  formatIntegrity,
  type Hash,
  type HexDigest,
  type Integrity,
  type IntegrityLike,
  integrityText,
  toDigests,
  toSsri,
  withHexDigest,
} from '../format/digest'
import type { ContentEvents } from '../format/entry'
import { type Draft, draftOf, type IndexRecord } from '../format/record'
import { type CacheFolder, cacheFolderOf } from '../fs/paths'
import { checkTempPrefix } from '../fs/temp'
import { checkUmask, GROUP_WRITE, type OwnerOptions, type Umask } from '../fs/writer'

export interface RecordOptions extends CreateOptions {
  /** Any JSON value, kept with the entry. Default: none. */
  metadata?: unknown
  /** How long the entry lives. 0 expires it at once. Default: for ever. */
  ttl?: Duration
  /** The entry's time, in epoch milliseconds. Default: now. */
  time?: number
  /** Sync files and folders, so that the write survives a power cut. Costs several disk flushes. Default: false. */
  durable?: boolean
}

export interface PutOptions extends RecordOptions {
  /** Fail with EBADSIZE unless the content has this many bytes. Anything but a number is ignored. Default: any size. */
  size?: number | string | null
  /** Fail with EINTEGRITY unless the content matches. Default: any content. */
  integrity?: IntegrityLike | null
  /** The content is stored under each. Default: `['sha512']`. */
  algorithms?: string[]
  /** Fail with EBADCHECKSUM unless the content has this hex digest. Default: any content. */
  digest?: string
  /** The algorithm of `digest`, and the one to store under without `algorithms`. Default: by the digest's length, or sha512. */
  hashAlgorithm?: string
  /** Also keep the value in this memo. Default: false. */
  memoize?: Memoize
  /** Starts the name of the temp file. Default: none. */
  tmpPrefix?: string | null
  /** Stops the put; it fails with the signal's reason, and the old value stays. Default: none. */
  signal?: AbortSignal
}

export interface PutStreamOptions extends PutOptions {
  /** Emits the `integrity` and `size` to record. They are checked against the bytes all the same. Default: none. */
  integrityEmitter?: Pick<EventEmitter, 'on' | 'once' | 'removeListener'> | false | null
}

/** What `@types/ssri` expects of an `Integrity` beyond ours, spelt out so that nobody must install those types. */
interface SsriMethods {
  match(other: IntegrityLike | object): (Hash & { isHash: boolean }) | false
  concat(other: IntegrityLike | object): SsriMethods & Integrity & Record<string, Hash[]>
  merge(other?: IntegrityLike | object): void
}

type PutResult = SsriMethods & Integrity & HexDigest & Record<string, Hash[]>

/** Each is emitted once the entry is stored, and replayed to listeners added later. */
export interface PutEvents extends ContentEvents {
  integrity: [integrity: PutResult]
  size: [bytes: number]
}

export type PutStream = Minipass<Buffer, Minipass.ContiguousData, PutEvents>

export function draftFrom(key: string, { metadata, ttl, time }: RecordOptions): Draft {
  return draftOf(key, { metadata, time, ttl: optionalDuration(ttl, 'ttl') }, toLooseJson)
}

/** As cacache has them, which for a stream is as ssri has them. */
function mismatchFields(
  given: PutOptions['integrity'],
  isStream: boolean,
  code: string | undefined,
  found: Digest[],
): object {
  // A hex digest is none of ssri's.
  const sri = toSsri(integrityText(given)) ?? null
  if (code === 'EBADSIZE') return isStream ? { sri } : {}
  if (!sri) return {}
  const expected = isStream ? (sri as unknown as Record<string, Hash[]>)[sri.pickAlgorithm()] : given
  return { sri, expected, found: toSsri(formatIntegrity(found)) }
}

export function stageOptions(options: PutOptions, isStream = false): StageOptions {
  const { algorithms, hashAlgorithm, digest, integrity, size } = options
  if (algorithms != null && (!Array.isArray(algorithms) || algorithms.length === 0)) {
    throw badOption('algorithms', "a list such as ['sha512']", algorithms)
  }
  const checksum = digest == null ? undefined : digestFromHex(digest, hashAlgorithm)
  const named = algorithms ?? [hashAlgorithm ?? checksum?.algorithm ?? DEFAULT_ALGORITHM]
  const isReported = ({ algorithm }: Digest): boolean => isStream || named.includes(algorithm)
  return {
    algorithms: named.length === 1 ? named.map(checkAlgorithm) : [...new Set(named.map(checkAlgorithm))],
    checksum,
    integrity: integrity ? toDigests(integrity, hashAlgorithm) : undefined,
    // npm passes the Content-Length header, which for a compressed response is not the content's size.
    size: typeof size === 'number' ? size : undefined,
    tempPrefix: options.tmpPrefix ? `${checkTempPrefix(options.tmpPrefix)}-` : '',
    signal: options.signal,
    recordChecked: isStream,
    errorFields: (code, actual) => mismatchFields(integrity, isStream, code, actual.filter(isReported)),
  }
}

function integrityOf({ fields, digests }: IndexRecord): PutResult {
  return withHexDigest(toSsri(fields.integrity as string), digests[0]) as PutResult
}

function putEntry(disk: Disk, draft: Draft, data: Buffer | Feed, staging: StageOptions): Promise<IndexRecord> {
  return disk.write(async write =>
    write.commit({ record: await prepareEntry(write, draft, data, staging) }),
  ) as Promise<IndexRecord>
}

const puts = new CallLimiter()

async function putNow(folder: CacheFolder, draft: Draft, data: Bytes, options: PutOptions): Promise<PutResult> {
  const bytes = toBuffer(data)
  const memoizer = options.memoize ? new Memoizer(folder, draft.key, options.memoize, 1) : undefined
  const disk = diskWith(folder.root, options)
  const record = await putEntry(disk, draft, memoizer?.add(bytes) ?? bytes, stageOptions(options))
  memoizer?.keep(record.digests, record)
  return integrityOf(record)
}

/** Stores `data` under `key`, and resolves to its integrity. */
export function put(cache: string, key: string, data: Bytes, options?: PutOptions): Promise<PutResult> {
  return rejecting(() => {
    const [held, given] = puts.isFull ? [snapshotData(data), snapshotOptions(options)] : [data, options ?? {}]
    return puts.run(putNow.bind(undefined, cacheFolderOf(cache), draftFrom(key, given), held, given), given.signal)
  })
}

async function attestationFrom(emitter: EventEmitter): Promise<Attestation> {
  const [[integrity], [size]] = (await Promise.all([once(emitter, 'integrity'), once(emitter, 'size')])) as [
    [unknown],
    [number],
  ]
  return { digests: toDigests(integrity), size }
}

export interface Stored {
  integrity: PutResult
  size: number
}

/** A stream that passes what is written to it to `store`, and finishes when that has. */
export function storingStream(
  options: PutStreamOptions,
  store: (chunks: Feed, staging: StageOptions) => Promise<Stored>,
): PutStream {
  return new InputStream<PutEvents>(async (chunks, signal, abort) => {
    const staging = stageOptions(options, true)
    staging.signal = signal
    if (options.integrityEmitter) {
      staging.attestation = attestationFrom(options.integrityEmitter as EventEmitter)
      staging.attestation.catch(abort)
    }
    const { integrity, size } = await store(chunks, staging)
    return { integrity, size, digest: integrity.digest, hashAlgorithm: integrity.hashAlgorithm }
  }, options.signal)
}

/** Stores what is written to it under `key`. It finishes once the entry can be read. */
export function putStream(cache: string, key: string, options?: PutStreamOptions): PutStream {
  const given = options ?? {}
  return storingStream(given, async (chunks, staging) => {
    const folder = cacheFolderOf(cache)
    const disk = diskWith(folder.root, given)
    const draft = draftFrom(key, given)
    const memoizer = given.memoize ? new Memoizer(folder, key, given.memoize, 1) : undefined
    const record = await putEntry(disk, draft, memoizer ? chunks.map(chunk => memoizer.add(chunk)) : chunks, staging)
    memoizer?.keep(record.digests, record)
    return { integrity: integrityOf(record), size: record.fields.size }
  })
}

export interface CreateOptions extends OwnerOptions {
  /** A umask that lets the group write, such as `0o002`; others are ignored. Default: the process's. */
  umask?: Umask
}

/** npm passes its own `umask` setting to every call, usually 0. Only one that is plainly meant for sharing counts. */
export function diskWith(root: string, options: CreateOptions & { durable?: boolean } = {}): Disk {
  const { uid, gid, durable } = options
  const umask = (options.umask ? unless(['EBADOPTION'], () => checkUmask(options.umask)) : undefined) as
    number | undefined
  return new Disk(root, { uid, gid, durable, umask: umask && !(umask & GROUP_WRITE) ? umask : undefined })
}
