import { resolve } from 'node:path'
import { badOption, codedError } from '../base/errors'
import { checkArgumentCount, checkingArguments } from '../base/options'
import type { LongCallOptions } from '../base/progress'
import type { Data } from '../base/streams/source'
import type { PruneOptions, VerifyOptions } from '../disk/maintenance-options'
import type { TreeItem } from '../folders/trees/manifest'
import type { IntegrityLike } from '../format/digest'
import type { EntryStream } from '../format/entry'
import { userPath } from '../fs/paths'
import type { PruneReport } from '../maintain/prune'
import type { Usage } from '../maintain/usage'
import type { VerifyStats } from '../maintain/verify'
import type { RemotePruneReport } from '../remote/prune/prune'
import { EVENTS, type Listener } from './events'
import type { ArchiveReport, ExportOptions, ImportOptions } from './folders/archives'
import type { ExtractOptions } from './folders/extract'
import type { Build, Lease, UseOptions } from './folders/leases'
import { JsonCache, type Schema } from './json'
import type { JsonOptions } from './json-encoding'
import { Keyspace } from './keyspace'
import { type CacheOptions, defaultFolder, settingsOf } from './settings'
import { SharedState } from './shared-state'
import type { RemotePruneOptions, SyncOptions, SyncReport } from './sync'
import { makeTemporary } from './temporary'
import type { Entry, EntryWithData, ReadOptions } from './types'
import { deleteEach, putMany } from './values/batch'
import { fetchValue } from './values/fetch'
import { BYTES, type FetchOptions, type Load, type Loading } from './values/load'
import { entries, keys } from './values/query'
import { asIs, copy, get, getMany, infoMany } from './values/read'
import type { ResponseLike } from './values/response'
import { stream, type StreamOptions } from './values/stream'
import { type Transaction, transaction } from './values/transaction'
import { type MetadataPatch, setMetadata, touch, type TouchOptions, update, updateMetadata } from './values/update'
import { put, putFile } from './values/write'
import * as trees from './folders/trees'
import * as urls from './folders/urls'
import * as lazy from './lazy'
import type * as Types from './types'
import * as upkeep from './upkeep'

/** A key-value cache on a folder. A miss is `undefined`, and so is content that is expired or corrupt. */
export class Cache implements AsyncDisposable {
  readonly #own: Keyspace

  /** @internal */
  constructor(keyspace: Keyspace) {
    this.#own = keyspace
  }

  get #keyspace(): Keyspace {
    return this.#own.forCall()
  }

  /** @internal For the package's other ways in. */
  get keyspace(): Keyspace {
    return this.#keyspace
  }

  /** The cache's folder, as an absolute path. */
  get dir(): string {
    return this.#own.shared.root
  }

  /** Stores a value. `undefined` if a condition failed. A stream is read to its end, or destroyed. */
  put(key: string, data: Data, options?: Types.Unconditional<Types.CachePutOptions>): Promise<Entry>
  put(key: string, data: Data, options?: Types.CachePutOptions): Promise<Entry | undefined>
  put(key: string, data: Data, options?: Types.CachePutOptions): Promise<Entry | undefined> {
    return put(this.#keyspace, key, data, options)
  }

  /** Stores a copy of a file. */
  putFile(key: string, path: string, options?: Types.Unconditional<Types.CachePutOptions>): Promise<Entry>
  putFile(key: string, path: string, options?: Types.CachePutOptions): Promise<Entry | undefined>
  putFile(key: string, path: string, options?: Types.CachePutOptions): Promise<Entry | undefined> {
    return putFile(this.#keyspace, key, path, options)
  }

  /** The entry and its checked content. */
  get(key: string, options?: ReadOptions): Promise<EntryWithData | undefined> {
    return get(this.#keyspace, 'get', key, asIs, options)
  }

  /** The entry. It reads no content, and so does not see corruption. */
  async info(key: string, options?: ReadOptions): Promise<Entry | undefined> {
    return (await infoMany(this.#keyspace, 'info', [key], options))[0]
  }

  async has(key: string, options?: ReadOptions): Promise<boolean> {
    return (await infoMany(this.#keyspace, 'has', [key], options))[0] !== undefined
  }

  /** False if the key had no value. */
  async delete(key: string, options?: ReadOptions): Promise<boolean> {
    return (await deleteEach(this.#keyspace, [key], options, 'delete'))[0]
  }

  /** Copies the content to a file, which changes only if the content is sound. */
  copy(key: string, dest: string, options?: LongCallOptions): Promise<Entry | undefined> {
    return copy(this.#keyspace, key, dest, options)
  }

  /** Streams a value or a hash URL. A miss is an ENOENT error, and damage found on the way is EINTEGRITY. */
  stream(key: string, options?: StreamOptions): EntryStream {
    return stream(this.#keyspace, key, options)
  }

  /** Gets the value, or loads and puts it. Of all callers in all processes, one loads. */
  fetch<Loaded extends Data | ResponseLike>(
    key: string,
    load: Loading<Loaded>,
    options?: FetchOptions<Loaded>,
  ): Promise<EntryWithData>
  fetch(key: string, load: Load<Data, EntryWithData>, options?: Types.ValueOptions): Promise<EntryWithData>
  fetch<Loaded extends Data | ResponseLike>(
    key: string,
    load: Loading<Loaded | undefined>,
    options?: FetchOptions<Loaded>,
  ): Promise<EntryWithData | undefined>
  fetch(
    key: string,
    load: Load<unknown, EntryWithData>,
    options?: FetchOptions<never> | Types.ValueOptions,
  ): Promise<EntryWithData | undefined> {
    return fetchValue(this.#keyspace, key, load, BYTES, options as FetchOptions<never>)
  }

  /**
   * Replaces the value with what `change` makes of it, atomically across processes; `undefined` leaves it. The entry
   * keeps its metadata and expiry, unless the options name others. `change` runs again if a plain write came between.
   */
  update(
    key: string,
    change: (entry: EntryWithData | undefined) => Data | undefined | Promise<Data | undefined>,
    options?: Types.WriteOptions,
  ): Promise<EntryWithData | undefined> {
    return update(this.#keyspace, key, change, asIs, options)
  }

  getMany(keys: readonly string[], options?: LongCallOptions): Promise<(EntryWithData | undefined)[]> {
    return getMany(this.#keyspace, keys, asIs, options)
  }

  async hasMany(keys: readonly string[], options?: LongCallOptions): Promise<boolean[]> {
    return (await infoMany(this.#keyspace, 'hasMany', keys, options)).map(entry => entry !== undefined)
  }

  /** Resolves to the number of values removed. */
  async deleteMany(keys: readonly string[], options?: LongCallOptions): Promise<number> {
    return (await deleteEach(this.#keyspace, keys, options)).filter(Boolean).length
  }

  /** Not atomic: see `transaction`. Of items with the same key, the last wins. */
  putMany(items: readonly Types.PutItem[], options?: LongCallOptions): Promise<(Entry | undefined)[]> {
    return putMany(this.#keyspace, items, options)
  }

  /** Renews the keys that have a value, and resolves to their number. */
  touch(keys: string | readonly string[], options?: TouchOptions): Promise<number> {
    return touch(this.#keyspace, keys, options)
  }

  setMetadata(key: string, metadata: unknown): Promise<Entry | undefined> {
    return setMetadata(this.#keyspace, key, metadata)
  }

  /** Merges fields into the metadata, atomically across processes. */
  updateMetadata<Fields extends object = Record<string, unknown>>(
    key: string,
    patch: MetadataPatch<Fields>,
  ): Promise<Entry | undefined> {
    return updateMetadata(this.#keyspace, key, patch as MetadataPatch)
  }

  /** In no particular order. Only `remote` has a limit, which is that of `pull`. */
  keys(query?: Types.Query): AsyncGenerator<string> {
    return keys(this.#keyspace, query)
  }

  entries<Field extends keyof Entry = keyof Entry>(
    query?: Types.EntryQuery<Field>,
  ): AsyncGenerator<Pick<Entry, Field>> {
    return entries(this.#keyspace, query)
  }

  /** Applies all the block's changes, or none. Other processes may see the keys appear one by one. */
  transaction<T>(block: (tx: Transaction) => T | Promise<T>, options?: ReadOptions): Promise<T> {
    return transaction(this.#keyspace, block, options)
  }

  /** A Cache whose keys are stored as `name:key`. */
  namespace(name: string): Cache {
    if (typeof name !== 'string' || name === '') throw badOption('A namespace', 'a name', name)
    return new Cache(new Keyspace(this.#own.shared, this.#own.events.child(name), this.#own))
  }

  /** The same keys, with values that are JSON. */
  json<Input = unknown, Output = Input>(
    schema?: Schema<Input, Output>,
    options?: JsonOptions,
  ): JsonCache<Input, Output> {
    return new JsonCache(this.#own, schema, options)
  }

  /** Stores a folder. Symlinks are kept and never followed. */
  putTree(key: string, folder: string, options?: Types.Unconditional<trees.PutTreeOptions>): Promise<Entry>
  putTree(key: string, folder: string, options?: trees.PutTreeOptions): Promise<Entry | undefined>
  putTree(key: string, folder: string, options?: trees.PutTreeOptions): Promise<Entry | undefined> {
    return trees.putTree(this.#keyspace, key, folder, options, lazy.direct)
  }

  /** Restores a folder, every file checked. After a miss, `dest` is as it was. */
  copyTree(key: string, dest: string, options?: trees.CopyTreeOptions): Promise<Entry | undefined> {
    return trees.copyTree(this.#keyspace, key, dest, options, lazy.direct)
  }

  /** Puts the files of the tar archive with this integrity into a folder. Each archive is unpacked once, and each byte checked. */
  extract(integrity: IntegrityLike, dest: string, options?: ExtractOptions): Promise<Entry | undefined> {
    return lazy.extraction().extract(this.#keyspace, integrity, dest, options)
  }

  /** Lists a folder of a tree, by key or hash URL. Paths are from the tree's root. */
  listTree(key: string, subpath?: string, options?: urls.ListTreeOptions): Promise<TreeItem[] | undefined> {
    return urls.listTree(this.#keyspace, key, subpath, options)
  }

  /** Stores a file, a folder or data, and resolves to its hash URL. A string is a path. */
  store(pathOrData: Data, options?: urls.StoreOptions): Promise<string> {
    return urls.store(this.#keyspace, pathOrData, options)
  }

  /** Resolves a hash URL to a checked path. */
  load(url: string, options?: urls.LoadOptions): Promise<string | undefined> {
    return urls.load(this.#keyspace, url, options)
  }

  /** Shares a folder between processes: the first caller builds it, and the last release deletes it. */
  use(name: string, build: Build, options?: UseOptions): Promise<Lease> {
    return lazy.leases().use(this.#keyspace, name, build, options)
  }

  /** Writes entries as a tar archive, to a path or a stream. Fails with ETOOLARGE if the heap cannot hold their digests. */
  export(dest: string | NodeJS.WritableStream, options?: ExportOptions): Promise<ArchiveReport> {
    return lazy.archives().exportEntries(this.#keyspace, dest, options)
  }

  /** Merges an archive, checking every byte. Where both have a key, the newer value stays. */
  import(source: string | AsyncIterable<Uint8Array>, options?: ImportOptions): Promise<ArchiveReport> {
    return lazy.archives().importEntries(this.#keyspace, source, options)
  }

  /** Copies to each writable remote what it lacks. With `delete` it has the limit of `pull`. */
  push(options?: SyncOptions): Promise<SyncReport> {
    return lazy.sync().push(this.#keyspace, options)
  }

  /** Copies from the remotes what this cache lacks. Fails with ETOOLARGE if the heap cannot hold a remote's listing. */
  pull(options?: SyncOptions): Promise<SyncReport> {
    return lazy.sync().pull(this.#keyspace, options)
  }

  /** Deletes expired records and old orphans on each writable remote. Fails with ETOOLARGE beyond 2^24 records or files, or what the heap can hold. */
  pruneRemotes(options?: RemotePruneOptions): Promise<RemotePruneReport[]> {
    return lazy.sync().pruneRemotes(this.#keyspace, options)
  }

  /** Removes this namespace's local entries, or those that match, and frees their space. Remotes keep theirs, unless `remotes` is set. */
  clear(options?: upkeep.ClearOptions): Promise<void> {
    return upkeep.clear(this.#keyspace, options)
  }

  /** Measures this namespace's entries with a scan. */
  usage(options?: LongCallOptions): Promise<Usage> {
    return upkeep.usage(this.#keyspace, options)
  }

  /** `maxSize` defaults to the cache's. */
  prune(options?: PruneOptions<Entry>): Promise<PruneReport> {
    return upkeep.prune(this.#keyspace, options)
  }

  verify(options?: VerifyOptions<Entry>): Promise<VerifyStats> {
    return upkeep.verify(this.#keyspace, options)
  }

  /** Waits for writes, uploads and trimming, and sends what the remotes have missed. Fails with EUPLOAD, once, for a change that has not arrived. */
  flush(): Promise<void> {
    return this.#own.shared.flush()
  }

  /** Flushes, and closes the connections that the cache opened. Closing a namespace leaves its parent open. */
  close(): Promise<void> {
    return this.#own.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  /** A snapshot. */
  get stats(): Types.CacheStats {
    const { events, shared } = this.#own
    return { ...events.counts, remotes: shared.tiers?.remotes.map(remote => ({ ...remote.stats })) ?? [] }
  }

  on<Event extends keyof Types.CacheEvents>(event: Event, listener: Listener<Event>): this {
    if (!EVENTS.includes(event)) throw badOption('The event', `one of ${EVENTS.join(', ')}`, event)
    if (typeof listener !== 'function') throw badOption('The listener', 'a function', listener)
    this.#own.events.on(event, listener)
    return this
  }

  off<Event extends keyof Types.CacheEvents>(event: Event, listener: Listener<Event>): this {
    this.#own.events.off(event, listener)
    return this
  }
}

checkingArguments(Cache.prototype)

export function openCache(...args: [dirOrOptions?: string | CacheOptions, options?: CacheOptions]): Cache {
  const [dirOrOptions, options] = args
  const hasDir = typeof dirOrOptions !== 'object' || dirOrOptions instanceof URL
  checkArgumentCount('openCache', hasDir || !dirOrOptions ? 2 : 1, args)
  const dir = hasDir ? dirOrOptions : undefined
  const settings = settingsOf((hasDir ? options : (dirOrOptions ?? options)) ?? {})
  if (settings.temporary && dir !== undefined)
    throw codedError('EBADOPTION', 'A temporary cache makes its own folder, so it takes none', { option: 'temporary' })
  const root = settings.temporary
    ? makeTemporary()
    : resolve(userPath(dir === undefined ? defaultFolder() : dir, 'The cache folder'))
  const shared = new SharedState(root, settings, lazy.tiers)
  return new Cache(new Keyspace(shared, shared.events))
}
