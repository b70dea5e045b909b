// Typed values, stored as JSON.
import { textOf } from '../base/allocate'
import { type Awaitable, isPromise } from '../base/awaitable'
import { badOption, codedError, describe, messageOf } from '../base/errors'
import { checkingArguments } from '../base/options'
import type { LongCallOptions } from '../base/progress'
import { collect, isStreamed, toBuffer } from '../base/streams/source'
import { JsonEncoding, type JsonOptions } from './json-encoding'
import type { Keyspace } from './keyspace'
import type {
  CachePutOptions,
  Entry,
  EntryQuery,
  PutItem,
  Query,
  ReadOptions,
  Unconditional,
  ValueOptions,
  WriteOptions,
} from './types'
import { clear, type ClearOptions } from './upkeep'
import { deleteEach, putMany } from './values/batch'
import { fetchValue } from './values/fetch'
import { type Codec, type FetchOptions, type Load } from './values/load'
import { entries, keys } from './values/query'
import { type Decode, get, getMany } from './values/read'
import { bodyOf, isResponse, type ResponseLike } from './values/response'
import { touch, type TouchOptions, update } from './values/update'
import { runPut } from './values/write'

export interface SchemaIssue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

type Verdict<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly SchemaIssue[] }

/** A validator that follows Standard Schema, as Zod, Valibot and ArkType do. */
export interface Schema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Verdict<Output> | Promise<Verdict<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

export interface JsonEntry<Value> extends Entry {
  value: Value
}

export interface JsonQuery<Field extends keyof JsonEntry<unknown> = keyof JsonEntry<unknown>> extends Query {
  /** The fields to give. Default: all. */
  select?: readonly Field[]
}

function without<T extends object, Field extends keyof T>(object: T, field: Field): Omit<T, Field> {
  const copy = { ...object }
  delete copy[field]
  return copy
}

function describeIssue({ message, path = [] }: SchemaIssue): string {
  const where = path.map(step => String(typeof step === 'object' ? step.key : step)).join('.')
  return where ? `${where}: ${message}` : message
}

async function jsonOfResponse(response: ResponseLike): Promise<unknown> {
  const body = bodyOf(response)
  const text = textOf(isStreamed(body) ? await collect(body) : toBuffer(body))
  try {
    return JSON.parse(text.replace(/^\uFEFF/, ''))
  } catch (cause) {
    throw codedError('EBADDATA', `The response is not JSON: ${messageOf(cause)}`, { cause })
  }
}

/** Values go in as the schema's input, and come out as its output. */
export class JsonCache<Input, Output = Input> {
  readonly #own: Keyspace
  readonly #schema: Schema<Input, Output> | undefined
  readonly #encoding: JsonEncoding

  /** @internal */
  constructor(keyspace: Keyspace, schema?: Schema<Input, Output>, options?: JsonOptions) {
    if (schema !== undefined && typeof schema?.['~standard']?.validate !== 'function')
      throw badOption('schema', 'a Standard Schema validator, or undefined before the options', schema)
    this.#own = keyspace
    this.#schema = schema
    this.#encoding = new JsonEncoding(keyspace.shared, options ?? {})
  }

  get #keyspace(): Keyspace {
    return this.#own.forCall()
  }

  // What is checked is the value as it will be read back, so that whatever a put accepts, a get can give.
  #encode(key: string, value: unknown): Awaitable<string | Buffer> {
    const plain = this.#encoding.serialize(value, `The value of ${describe(key)}`)
    const accept = (verdict: Verdict<Output> | undefined): Awaitable<string | Buffer> => {
      const issues = verdict?.issues
      if (!issues) return this.#encoding.encode(this.#own.prefix + key, plain)
      const message = `The value of ${describe(key)} fails its schema: ${issues.map(describeIssue).join('; ')}`
      throw codedError('ESCHEMA', message, { issues })
    }
    // A promise only where it must be: a put that waits for the user's code can be overtaken, and is not queued.
    const verdict = this.#schema?.['~standard'].validate(this.#encoding.deserialize(plain))
    return isPromise(verdict) ? verdict.then(accept) : accept(verdict)
  }

  readonly #decode: Decode<Output> = async ({ key, data }) => {
    const bytes = await this.#encoding.decode(this.#own.prefix + key, data)
    const value = bytes && this.#encoding.deserialize(bytes)
    if (value === undefined) return undefined
    const verdict = this.#schema ? await this.#schema['~standard'].validate(value) : { value: value as Output }
    return verdict.issues ? undefined : verdict.value
  }

  readonly #decodeEntry: Decode<JsonEntry<Output>> = async stored => {
    const value = await this.#decode(stored)
    return value === undefined ? undefined : { ...without(stored, 'data'), value }
  }

  /** `undefined` for a miss, and for a value that does not decrypt, is not JSON or fails the schema. */
  get<Default>(key: string, options: ReadOptions & { default: Default }): Promise<Output | Default>
  get(key: string, options?: ReadOptions): Promise<Output | undefined>
  get(key: string, options?: ReadOptions & { default?: unknown }): Promise<unknown> {
    const getting = get(this.#keyspace, 'json().get', key, this.#decode, options, Boolean(this.#schema))
    const fallback = options?.default
    return fallback === undefined ? getting : getting.then(value => (value === undefined ? fallback : value))
  }

  /** Reads the value, since one that fails the schema is a miss. */
  async has(key: string, options?: ReadOptions): Promise<boolean> {
    return (await this.hasMany([key], options))[0]
  }

  /** The entry, without its value. Reads the value, as `has` does. */
  async info(key: string, options?: ReadOptions): Promise<Entry | undefined> {
    const found = await get(this.#keyspace, 'get', key, this.#decodeEntry, options, Boolean(this.#schema))
    return found && without(found, 'value')
  }

  /** As the Cache's. It reads no values. */
  touch(keys: string | readonly string[], options?: TouchOptions): Promise<number> {
    return touch(this.#keyspace, keys, options)
  }

  /** The entries with their values. It leaves out those that `get` would miss. */
  async *entries<Field extends keyof JsonEntry<Output> = keyof JsonEntry<Output>>(
    query?: JsonQuery<Field>,
  ): AsyncGenerator<Pick<JsonEntry<Output>, Field>> {
    const select = query?.select
    const listing = Array.isArray(select)
      ? { ...query, select: ['key', ...select.filter(field => field !== 'value')] }
      : query
    // A close lets a listing that has begun go on.
    const admitted = this.#keyspace.forListed()
    for await (const { key } of entries(this.#keyspace, listing as EntryQuery)) {
      const entry = await get(admitted, 'get', key, this.#decodeEntry, { signal: query?.signal }, true)
      if (!entry) admitted.shared.assertNotRemoved()
      else
        yield select
          ? (Object.fromEntries(select.map(field => [field, entry[field]])) as Pick<JsonEntry<Output>, Field>)
          : entry
    }
  }

  /** False if the key had no value. */
  async delete(key: string, options?: ReadOptions): Promise<boolean> {
    return (await deleteEach(this.#keyspace, [key], options, 'delete'))[0]
  }

  /** It reads no values, so it also gives keys whose value is not JSON. */
  keys(query?: Query): AsyncGenerator<string> {
    return keys(this.#keyspace, query)
  }

  /** As the Cache's: it also removes values that are not JSON. */
  clear(options?: ClearOptions): Promise<void> {
    return clear(this.#keyspace, options)
  }

  /** As the Cache's, with plain values. */
  update(
    key: string,
    change: (value: Output | undefined) => Input | undefined | Promise<Input | undefined>,
    options?: WriteOptions,
  ): Promise<Output | undefined> {
    return update(this.#keyspace, key, change, this.#decode, options, value => this.#encode(key, value))
  }

  /** Fails with ESCHEMA if the value fails the schema. */
  put(key: string, value: Input, options?: Unconditional<CachePutOptions>): Promise<Entry>
  put(key: string, value: Input, options: CachePutOptions): Promise<Entry | undefined>
  put(key: string, value: Input, options?: CachePutOptions): Promise<Entry | undefined> {
    return runPut(this.#keyspace, 'put', key, options, () => this.#encode(key, value))
  }

  /** A `Response` is read as JSON. */
  fetch(key: string, load: Load<Input, Output>, options?: FetchOptions<Input>): Promise<Output>
  fetch(key: string, load: Load<Input, Output>, options?: ValueOptions): Promise<Output>
  fetch(key: string, load: Load<Input | undefined, Output>, options?: FetchOptions<Input>): Promise<Output | undefined>
  fetch(
    key: string,
    load: Load<unknown, Output>,
    options?: FetchOptions<Input> | ValueOptions,
  ): Promise<Output | undefined> {
    const codec: Codec<Output> = {
      decode: this.#decode,
      encode: async loaded => {
        const value = isResponse(loaded) ? await jsonOfResponse(loaded) : loaded
        return { data: Buffer.from(await this.#encode(key, value)), optionInput: value }
      },
      optionInputOn304: value => value,
    }
    return fetchValue(this.#keyspace, key, load, codec, options as FetchOptions<never>)
  }

  getMany(keys: readonly string[], options?: LongCallOptions): Promise<(Output | undefined)[]> {
    return getMany(this.#keyspace, keys, this.#decode, options)
  }

  /** Writes nothing unless every value passes the schema. */
  putMany(items: readonly PutItem<Input>[], options?: LongCallOptions): Promise<(Entry | undefined)[]> {
    return putMany(this.#keyspace, items, options, item => this.#encode(item.key, item.data))
  }

  /** Reads each value, since one that fails the schema is a miss. */
  async hasMany(keys: readonly string[], options?: LongCallOptions): Promise<boolean[]> {
    return (await getMany(this.#keyspace, keys, this.#decode, options, 'hasMany')).map(value => value !== undefined)
  }

  async deleteMany(keys: readonly string[], options?: LongCallOptions): Promise<number> {
    return (await deleteEach(this.#keyspace, keys, options)).filter(Boolean).length
  }
}

checkingArguments(JsonCache.prototype)
