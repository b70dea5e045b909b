// A transaction stages its values as they come and adds all their records at once, through the journal. So it cannot
// use `writeEntry`, which adds each record as soon as its content is stored.
import { FILE_CONCURRENCY, mapAll } from '../../base/concurrency'
import { badOption, codedError } from '../../base/errors'
import { checkingArguments, checkOptionNames, optionsOf } from '../../base/options'
import { abandon, checkData, type Data, holdErrors, isStreamed } from '../../base/streams/source'
import { LinkedAbort } from '../../base/wait'
import { PUT_OPTIONS } from '../../call-table'
import { corruptContent } from '../../core/content/read'
import { stage, type Staged } from '../../core/content/stage'
import { discard } from '../../core/content/write'
import { publishEntry } from '../../core/entries/write'
import type { Addition } from '../../disk/commit'
import { isUrlRecord, urlKeyOf } from '../../folders/trees/hash-url'
import { formatIntegrity } from '../../format/digest'
import { hashBytes } from '../../format/hash'
import { newRecord, tombstone } from '../../format/record'
import { readFile } from '../../fs/files'
import { writerFor } from '../../fs/writer'
import { type Call, runCall } from '../calls/call'
import { Turn } from '../calls/key-order'
import { checkOptions } from '../calls/options'
import type { Keyspace } from '../keyspace'
import type { CachePutOptions, EntryWithData, ReadOptions, ValueOptions } from '../types'
import { findForUrl } from './lookup'
import { asIs, get, withData } from './read'
import { aimAtUrl, checkPut, keepingUrl, type Put } from './write'

/** If any call of it fails, the whole transaction does. */
export interface Transaction {
  put(key: string, data: Data, options?: ValueOptions): Promise<void>
  delete(key: string): Promise<void>
  /** Sees the transaction's own changes. It takes no lock: another process may change what it has read. */
  get(key: string): Promise<EntryWithData | undefined>
}

/** Without `staged`, a removal. */
type StagedChange = { put: Put; staged: Staged } | { put?: undefined; staged?: undefined }

class OpenTransaction implements Transaction {
  readonly #latest = new Map<string, Promise<StagedChange>>()
  readonly #all: Promise<StagedChange>[] = []
  readonly #abort = new AbortController()
  #open = true

  constructor(
    private readonly keyspace: Keyspace,
    private readonly call: Call,
  ) {}

  #fullKey(key: string): string {
    if (!this.#open) throw codedError('ECLOSED', 'This transaction has ended')
    return this.keyspace.fullKey(key)
  }

  #add(key: string, make: () => Promise<StagedChange>): Promise<void> {
    const change: Promise<StagedChange> = (async () => {
      const fullKey = this.#fullKey(key)
      const made = make()
      this.#latest.set(fullKey, made)
      return made
    })()
    this.#all.push(change)
    const done = change.then(() => {})
    // The commit reports the failure of a call that was not awaited.
    if (this.#open) done.catch(() => {})
    return done
  }

  put = (key: string, data: Data, given?: CachePutOptions): Promise<void> => {
    holdErrors(data)
    const done = this.#add(key, async () => {
      const options = optionsOf(given) ?? {}
      if (options.ifAbsent || options.ifPresent)
        throw codedError('EBADOPTION', 'A put in a transaction takes neither ifAbsent nor ifPresent')
      const { shared } = this.keyspace
      checkOptionNames(options, PUT_OPTIONS, 'put', 'none', shared.warned)
      const abort = new LinkedAbort(this.#abort.signal, this.call.options.signal, options.signal)
      try {
        const put = checkPut(this.keyspace, key, { ...options, signal: abort.signal })
        if (urlKeyOf(put.draft.key)) await aimAtUrl(shared, put)
        return { put, staged: await stage(writerFor(shared.root, shared.settings), checkData(data), put.staging) }
      } finally {
        abort.unlink()
      }
    })
    if (isStreamed(data)) done.catch(() => abandon(data))
    return done
  }

  delete = (key: string, ...[options]: unknown[]): Promise<void> =>
    this.#add(key, async () => {
      // `keys.map(tx.delete)` passes an index.
      if (typeof options === 'object' && options) checkOptions('delete', this.keyspace.shared.warned, options)
      return {}
    })

  get = async (key: string): Promise<EntryWithData | undefined> => {
    const change = await this.#latest.get(this.#fullKey(key))
    if (!change) return get(this.keyspace, 'get', key, asIs)
    if (!change.staged) return undefined
    const { temp, digests, size } = change.staged
    const data = await readFile(temp)
    const hex = hashBytes(digests[0].algorithm, data ?? Buffer.alloc(0))
    if (!data || hex !== digests[0].hex) throw corruptContent(digests[0], temp, hex)
    return withData(this.keyspace, newRecord(change.put.draft, formatIntegrity(digests), size), data)
  }

  /** Its changes take their turn when the block has ended. */
  async commit(): Promise<void> {
    this.#open = false
    const turns = Array.from(this.#latest.keys(), key => this.call.takeTurn(key, 'replace'))
    await this.call.turnsReady()
    const { shared } = this.keyspace
    await shared.write(async write => {
      await Promise.all(this.#all)
      const changes = [...this.#latest]
      const additions = await mapAll([...changes.entries()], FILE_CONCURRENCY, async ([at, [key, change]]) => {
        const { put, staged } = await change
        const found = staged ? undefined : await findForUrl(shared, key, this.call.options.signal)
        const record = staged
          ? keepingUrl(put, await publishEntry(write, put.draft, staged))
          : tombstone(found && isUrlRecord(found) ? found.fields.key : key)
        return { record, load: turns[at].load, isQuiet: !staged && !(await shared.find(record.fields.key)) }
      })
      const isCurrent = (_addition: Addition, at: number): boolean => !turns[at].isSuperseded
      await Turn.commitAll(turns, () => write.commitAll(additions.filter(isCurrent), this.call.options.signal))
    })
  }

  /** Stops calls that are still running, and removes the temp files that were not published. */
  async end(): Promise<void> {
    this.#open = false
    this.#abort.abort(codedError('ECLOSED', 'This transaction has ended'))
    for (const result of await Promise.allSettled(this.#all)) {
      if (result.status === 'fulfilled' && result.value.staged) await discard(result.value.staged)
    }
  }
}

export function transaction<T>(
  keyspace: Keyspace,
  block: (tx: Transaction) => T | Promise<T>,
  options?: ReadOptions,
): Promise<T> {
  return runCall(keyspace, 'transaction', undefined, options, async call => {
    if (typeof block !== 'function') throw badOption('The transaction', 'a function', block)
    const tx = new OpenTransaction(keyspace.admitted(), call)
    try {
      const result = await block(checkingArguments({ put: tx.put, delete: tx.delete, get: tx.get }))
      await tx.commit()
      return result
    } finally {
      await tx.end()
    }
  })
}
