/** Bytes in order. A consumer that stops early calls `return`, as `for await` does, and that frees the source. */
export type ByteStream = AsyncIterable<Uint8Array>

export interface StoreCallOptions {
  /** Ends the call, and any stream it returned, promptly. Default: none. */
  signal?: AbortSignal
  /** Limits the call to the objects under one encryption key. @internal */
  keyIndex?: number
  /** The read only looks at the object, so a server counts neither a use nor a hit. @internal */
  inspects?: boolean
  /** Makes deletes conditional, in a store that can. @internal */
  seen?: SeenVersions
}

/** A read notes each object's version here. A delete then spares one that has another by now, and sets `hasChanged`. */
export interface SeenVersions {
  versions: Map<string, string>
  hasChanged?: boolean
}

export interface StorePutOptions extends StoreCallOptions {
  /** The exact length of the body. Default: unknown. */
  size?: number
  /** When the store may drop the object, in epoch milliseconds. Default: never. */
  expires?: number
  /** If the object exists and would outlive `expires`, it keeps its longer life. Default: false. */
  keepLonger?: boolean
}

export interface StoreListOptions extends StoreCallOptions {
  /** Something will be deleted for not being named in this listing, so fail unless it is known to be whole. Default: false. */
  certain?: boolean
}

export interface StoredObject {
  name: string
  /** Bytes as stored, where the backend tells. */
  size?: number
  /** When it was last written, in epoch milliseconds, where the backend tells. */
  modified?: number
}

/**
 * Named byte streams on some backend. Names are relative paths with `/` between segments.
 * A missing object is `undefined` or `false`; every other failure rejects.
 */
export interface Store {
  /** Names the store in events and statistics. Never holds credentials. Default: `'store'`. */
  readonly label?: string
  /** How many encryption keys it reads with. @internal */
  readonly keyCount?: number
  /** The cache folder that holds the objects under their own names. @internal */
  readonly folder?: string
  /** The local folder that the objects are in under any wrapper, and then the folder of each prefix. @internal */
  readonly directories?: readonly string[]
  get(name: string, options?: StoreCallOptions): Promise<ByteStream | undefined>
  /** Replaces the object whole. If `body` fails, the earlier object stays. */
  put(name: string, body: Uint8Array | ByteStream, options?: StorePutOptions): Promise<void>
  has(name: string, options?: StoreCallOptions): Promise<boolean>
  /** Deleting a missing object is no error. */
  delete(name: string, options?: StoreCallOptions): Promise<void>
  /** Objects whose name starts with `prefix`, in any order. Fails with ENOLIST if the backend cannot list. */
  list(prefix: string, options?: StoreListOptions): AsyncIterable<StoredObject>
  /** Closes the clients that the store created, never one it was handed. Idempotent. */
  close(): Promise<void>

  /** Batch forms answer in the order of `names`. The streams hold no connection until they are read. */
  getMany?(names: string[], options?: StoreCallOptions): Promise<(ByteStream | undefined)[]>
  hasMany?(names: string[], options?: StoreCallOptions): Promise<boolean[]>
  deleteMany?(names: string[], options?: StoreCallOptions): Promise<void>
  /**
   * For backends that expire objects themselves: makes the object live until `expires` at least
   * (`undefined` is for ever), never shortening its life. False if it is missing.
   */
  retain?(name: string, expires: number | undefined, options?: StoreCallOptions): Promise<boolean>

  /** Whether deleted objects go on taking space, as in a bucket with versioning. @internal */
  keepsDeleted?(options?: StoreCallOptions): Promise<boolean>

  /** For a store whose calls queue behind each other: a count that changes whenever an answer arrives. While it does, calls wait. */
  bytesMoved?(): number
}
