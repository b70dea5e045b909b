// The Cache's one write path. `runPut` makes a call of it; `writeEntry` is the write itself.
import { isPromise } from '../../base/awaitable'
import { checkCount, codedError, describe } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import {
  abandon,
  checkData,
  type Data,
  holdErrors,
  isStreamed,
  snapshotData,
  toBuffer,
} from '../../base/streams/source'
import type { Pins } from '../../core/content/pins'
import { checkBlob } from '../../core/content/read'
import type { StageOptions } from '../../core/content/stage'
import { prepareEntry } from '../../core/entries/write'
import { Memoizer } from '../../core/memo/memo'
import type { Addition } from '../../disk/commit'
import { isUrlRecord, keepingLife, urlKeyOf } from '../../folders/trees/hash-url'
import { checkTree } from '../../folders/trees/presence'
import { openValue } from '../../folders/trees/value'
import { checkLimit, toDigests } from '../../format/digest'
import { type Draft, draftOf, type IndexRecord, isLive } from '../../format/record'
import { pathData } from '../../fs/file-source'
import { io } from '../../fs/io'
import { userPath } from '../../fs/paths'
import { type Call, runCall } from '../calls/call'
import type { Turn } from '../calls/key-order'
import type { Keyspace } from '../keyspace'
import { ttlFor } from '../settings'
import type { SharedState } from '../shared-state'
import type { CachePutOptions, Conditions, Entry, WriteOptions } from '../types'
import { findForUrl, lookUp, readLocal } from './lookup'

/** A put whose arguments have passed every check that needs no disk. */
export interface Put {
  draft: Draft
  staging: StageOptions
  conditions: Conditions
  /** Absent if the key is not known before the content is. */
  turn?: Turn
  /** Write only if the key's newest record still passes this. */
  isUnchanged?: (newest: IndexRecord | undefined) => boolean
  /** The record that `store` made, if the key is its URL. */
  stored?: IndexRecord
  shortcut?: Pick<Addition, 'isLikelyNew' | 'ticket'>
}

/** Content that is not at hand as data, such as a file or a folder. */
export class Source {
  constructor(
    /** Stores the content, pinned, and makes its record. */
    readonly prepare: (pins: Pins, put: Put) => Promise<IndexRecord>,
    /** Asked only under a size limit. */
    readonly size?: () => Promise<number | undefined>,
    /** Takes the place of the whole local write, for content that goes elsewhere. */
    readonly writeElsewhere?: (put: Put) => Promise<IndexRecord | undefined>,
  ) {}
}

export type PutContent = Data | Source

export function draftFor(
  { settings }: SharedState,
  fullKey: string,
  { metadata, ttl }: WriteOptions,
  tree?: true,
): Draft {
  return draftOf(fullKey, { metadata, tree, ttl: ttlFor(settings, ttl, settings.ttl) })
}

/** For a put that is not a call of its own, such as one item of many. */
export function checkPut(keyspace: Keyspace, key: string, options: CachePutOptions): Put {
  const { shared } = keyspace
  const draft = draftFor(shared, keyspace.fullKey(key), options)
  shared.assertWritable()
  return putOf(shared, draft, options)
}

export function putOf(shared: SharedState, draft: Draft, options: CachePutOptions): Put {
  const { algorithm, limit } = shared.settings
  const { ifAbsent, ifPresent, signal } = options

  if (ifAbsent && ifPresent) throw codedError('EBADOPTION', 'A put cannot be both ifAbsent and ifPresent')
  const size = options.size == null ? undefined : checkCount(options.size, 'size')
  checkLimit(size, limit)
  const integrity = options.integrity == null ? undefined : toDigests(options.integrity)
  const onBytes = options.onProgress && track(options, 'writing', 'bytes', size)
  return {
    draft,
    staging: { algorithms: [algorithm], integrity, size, limit, signal, onBytes },
    conditions: { ifAbsent, ifPresent },
  }
}

/** Notes the stored URL that the put would replace. A URL with a label stays a key of its own, as for derived data. */
export async function aimAtUrl(shared: SharedState, put: Put): Promise<void> {
  const stored = await findForUrl(shared, put.draft.key, put.staging.signal)
  if (!isLive(stored) || !isUrlRecord(stored)) return
  // `ifAbsent` must agree with `has`.
  if (stored.fields.key !== put.draft.key && !put.conditions.ifAbsent) return
  Object.assign(put, { stored, draft: { ...put.draft, key: stored.fields.key } })
  put.staging.algorithms = [stored.digests[0].algorithm]
}

/** The record to add for a put. Other content would take a URL from those who have it. */
export function keepingUrl({ stored }: Put, record: IndexRecord): IndexRecord {
  if (!stored || isUrlRecord(record)) return keepingLife(record, stored)
  const message = `${describe(stored.fields.key)} is the hash URL of other content, which was kept`
  throw codedError('EINTEGRITY', `${message}. Use another key or a namespace, or delete it first`, {
    remedy: 'Nothing was stored',
  })
}

/** Looks at the key now, and returns the test to make again under the lock; `undefined` if it has already failed. */
async function conditionFor(
  shared: SharedState,
  { draft, conditions, staging }: Put,
): Promise<((newest?: IndexRecord) => boolean) | undefined> {
  let damaged: IndexRecord | undefined
  const { root } = shared
  const { signal } = staging
  const isSound = async (record: IndexRecord): Promise<true | undefined> => {
    damaged = record
    if (record.fields.tree) {
      await checkTree(root, record, 'inspect', { hash: true, signal })
    } else {
      const blob = await openValue(root, record, 'inspect')
      if (!blob) return undefined
      await checkBlob(blob, signal)
    }
    damaged = undefined
    return true
  }
  const read = async (key: string): Promise<true | undefined> => {
    // A tree that has lost a file never reaches `isSound`.
    damaged = await shared.find(key)
    return readLocal(shared, key, isSound)
  }
  const present = await lookUp(shared, draft.key, read, signal)
  const wanted = Boolean(conditions.ifPresent)
  return Boolean(present) === wanted
    ? newest => (isLive(newest) && newest.json !== damaged?.json) === wanted
    : undefined
}

/** Bytes that arrive count as progress, so that later calls on the key keep waiting for them. */
function prepareData(pins: Pins, { draft, staging, turn }: Put, data: Data): Promise<IndexRecord> {
  if (!turn || !isStreamed(data)) return prepareEntry(pins, draft, data, staging)
  const onBytes = (size: number): void => {
    turn.noteProgress()
    staging.onBytes?.(size)
  }
  return prepareEntry(pins, draft, data, { ...staging, onBytes })
}

/** `phase` is what `onProgress` calls the copying. */
export async function prepareFile(
  pins: Pins,
  put: Put,
  path: string,
  options: LongCallOptions,
  phase: 'writing' | 'storing',
): Promise<IndexRecord> {
  const { data, size } = await pathData(path, options.signal)
  checkLimit(size, put.staging.limit)
  return prepareData(pins, { ...put, staging: { ...put.staging, onBytes: track(options, phase, 'bytes', size) } }, data)
}

function storeAndCommit(
  shared: SharedState,
  put: Put,
  content: PutContent,
  whilePinned?: (record: IndexRecord) => unknown,
): Promise<IndexRecord | undefined> {
  const isConditional = put.conditions.ifAbsent || put.conditions.ifPresent
  return shared.write(async write => {
    const passes = isConditional ? await conditionFor(shared, put) : put.isUnchanged
    if (isConditional && !passes) return undefined
    const made = await (content instanceof Source ? content.prepare(write, put) : prepareData(write, put, content))
    const prepared = keepingUrl(put, made)
    const decide: Addition['decide'] = passes
      ? (newest, record) => (passes(newest) ? record : undefined)
      : isUrlRecord(made)
        ? (newest, record) => keepingLife(record, newest)
        : undefined
    const add = async (): Promise<IndexRecord | undefined> => {
      const added = await write.commit({
        record: prepared,
        decide,
        isLikelyNew: !passes,
        load: put.turn?.load,
        ...put.shortcut,
      })
      // Had the calls run in order, an earlier write would have left `ifAbsent` nothing to do.
      if (added && !put.conditions.ifAbsent) put.turn?.noteWritten()
      return added
    }
    const record = await (put.turn ? put.turn.commit(add, prepared) : add())
    if (record && whilePinned) await whilePinned(record)
    return record
  })
}

/**
 * Writes one entry: waits for room, tests the conditions, stores the content, adds the record, and tells the listeners,
 * the remotes and the memo. `undefined` if a condition failed. `whilePinned` can read the content back.
 */
export async function writeEntry(
  shared: SharedState,
  put: Put,
  content: PutContent,
  whilePinned?: (record: IndexRecord) => unknown,
): Promise<IndexRecord | undefined> {
  if (urlKeyOf(put.draft.key)) await aimAtUrl(shared, put)
  if (content instanceof Source && content.writeElsewhere && !put.stored) return content.writeElsewhere(put)
  const { settings } = shared
  const bytes = content instanceof Source || isStreamed(content) ? undefined : toBuffer(content)
  checkLimit(bytes?.length, settings.limit)
  const memoizer = bytes && settings.memoize ? new Memoizer(shared, put.draft.key, settings.memoize, 1) : undefined
  const held = bytes ? (memoizer?.add(bytes) ?? bytes) : content
  const size = content instanceof Source && shared.trimmer ? await content.size?.() : bytes?.length
  const record = await shared.whenRoomFor(size, put.staging.signal, () =>
    storeAndCommit(shared, put, held, whilePinned),
  )
  if (record && !put.turn?.isSuperseded) memoizer?.keep(record.digests, record)
  return record
}

/** All that a put holds while it waits. */
interface PendingPut {
  draft: Draft
  content: PutContent | Promise<PutContent>
}

async function writeInTurn(call: Call<CachePutOptions>, { draft, content }: PendingPut): Promise<Entry | undefined> {
  const put = putOf(call.shared, draft, call.options)
  put.turn = call.turns[0]
  // Bytes are not awaited: a put that need not wait has copied them by the time that it returns.
  const record = await writeEntry(
    call.shared,
    put,
    isStreamed(content) || !isPromise(content) ? content : await content,
  )
  return record && call.keyspace.entryOf(record)
}

/** A call that puts one key. `contentOf` runs at once, and may give a promise of content that is still being made. */
export function runPut<Options extends CachePutOptions>(
  keyspace: Keyspace,
  name: 'put' | 'putFile' | 'putTree',
  key: string,
  given: Options | undefined,
  contentOf: (call: Call<Options>) => PutContent | Promise<PutContent>,
): Promise<Entry | undefined> {
  return runCall(keyspace, name, key, given, writeInTurn, (call: Call<Options>) => {
    const { shared, options } = call
    const draft = draftFor(shared, call.key, options, name === 'putTree' || undefined)
    const content = contentOf(call)
    if (content instanceof Source) return { draft, content }
    if (isStreamed(content)) call.dependsOnUser()
    else if (isPromise(content)) {
      call.dependsOnUser()
      // Its failure is reported in the call's turn.
      content.catch(() => {})
    } else if (call.mayWait) return { draft, content: snapshotData(content) }
    return { draft, content }
  })
}

export function put(
  keyspace: Keyspace,
  key: string,
  data: Data,
  options?: CachePutOptions,
): Promise<Entry | undefined> {
  const putting = runPut(keyspace, 'put', key, options, () => (typeof data === 'string' ? data : checkData(data)))
  return isStreamed(data) ? abandonUnlessStored(data, putting) : putting
}

/** A stream that a call is given is read to its end, or destroyed. */
export async function abandonUnlessStored<T>(data: unknown, storing: Promise<T>): Promise<T> {
  let result: T | undefined
  holdErrors(data)
  try {
    return (result = await storing)
  } finally {
    if (!result) abandon(data)
  }
}

export function putFile(
  keyspace: Keyspace,
  key: string,
  path: string,
  given?: CachePutOptions,
): Promise<Entry | undefined> {
  return runPut(keyspace, 'putFile', key, given, call => {
    const [file, options] = [userPath(path, 'The file'), { ...call.options }]
    const size = async (): Promise<number | undefined> => {
      const stat = await io.stat(file)
      return stat?.isFile() ? stat.size : undefined
    }
    return new Source((pins, put) => prepareFile(pins, put, file, options, 'writing'), size)
  })
}
