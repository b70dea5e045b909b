// How a value of `json()` is stored: as JSON or by a serializer, and then gzipped and encrypted as a remote's objects are.
import { promisify } from 'node:util'
import { gunzip, gzip, gzipSync } from 'node:zlib'
import { textOf } from '../base/allocate'
import { type Awaitable, unless } from '../base/awaitable'
import { badOption, checkFlag, codedError, messageOf } from '../base/errors'
import { parseJson, toJson } from '../base/json'
import { checkOptionNames } from '../base/options'
import { collect, toBuffer } from '../base/streams/source'
import { KiB } from '../base/units'
import { warnOnce } from '../base/warn'
import { streamOf } from '../remote/stores/bytes'
import {
  type DerivedKeys,
  type EncryptionKey,
  checkKeys,
  decryptBody,
  deriveKeysSync,
  encryptBytes,
} from '../remote/wrappers/encrypt-format'

export interface JsonOptions {
  /** Gzip the values. Values that were stored with the other setting are still read. Default: false. */
  compress?: boolean
  /** Encrypt the values, but not their keys or metadata. Of several keys, the first writes and all read. A key has at least 16 bytes, and its first use blocks while scrypt runs. Default: none. */
  encryptionKey?: EncryptionKey | EncryptionKey[]
  /**
   * Stores the values in place of JSON, as `node:v8` does with Dates, Maps and Buffers. Both functions are synchronous, and
   * `deserialize` gets what `serialize` gave, text or bytes. Values stored without one miss. Costs a copy of the bytes. Default: none.
   */
  serializer?: { serialize(value: unknown): string | Uint8Array; deserialize(data: Buffer & string): unknown }
}

/** What a serializer's text or bytes come after. Neither starts JSON or gzip, so a reader without a serializer misses. */
const [TEXT_MARK, BYTES_MARK] = ['HKST', 'HKSB']

/** Longer text is compressed on the thread pool, so that it does not hold up the event loop. */
const INLINE_LENGTH = 256 * KiB

/** No JSON text starts with these bytes. */
const isGzip = (data: Buffer): boolean => data[0] === 0x1f && data[1] === 0x8b

/** Deriving is slow by design, and a program may call `json()` for each request. So each cache remembers its keys. */
const derivedFor = new WeakMap<object, Map<string, DerivedKeys>>()
/** Each user of a server may have a key. The one that was used longest ago is forgotten first. */
const MOST_DERIVED = 1000

function keyring(owner: object, secrets: Buffer[]): DerivedKeys[] {
  const known = derivedFor.get(owner) ?? new Map<string, DerivedKeys>()
  derivedFor.set(owner, known)
  return secrets.map(secret => {
    const id = secret.toString('hex')
    const keys = known.get(id) ?? deriveKeysSync(secret)
    known.delete(id)
    known.set(id, keys)
    if (known.size > MOST_DERIVED) known.delete(known.keys().next().value as string)
    return keys
  })
}

export class JsonEncoding {
  readonly #compress: boolean
  readonly #keys: DerivedKeys[]
  readonly #serializer: JsonOptions['serializer']

  /** Derived keys are remembered at most for as long as `owner` lives. */
  constructor(owner: object, options: JsonOptions) {
    // The value is not shown, because it may be a key.
    if (typeof options !== 'object' || ArrayBuffer.isView(options))
      throw codedError('EBADOPTION', 'The options of json() must be an object, such as { encryptionKey }')
    checkOptionNames(options, ['compress', 'encryptionKey', 'serializer'], 'json()')
    const serializer = (this.#serializer = options.serializer)
    if (
      serializer !== undefined &&
      [serializer?.serialize, serializer?.deserialize].some(each => typeof each !== 'function')
    )
      throw badOption('serializer', 'an object with serialize and deserialize', serializer)
    this.#compress = checkFlag(options.compress, 'compress')
    this.#keys = options.encryptionKey === undefined ? [] : keyring(owner, checkKeys(options.encryptionKey))
    // Usually an environment variable that was not set.
    if (this.#keys.length === 0 && 'encryptionKey' in options)
      warnOnce(
        'HASHKEEP_JSON',
        'encryptionKey',
        'The encryptionKey of json() is undefined, so values are not encrypted',
      )
  }

  /** `what` names the value in the error. */
  serialize(value: unknown, what: string): string | Buffer {
    if (!this.#serializer || value === undefined) return toJson(value, 'EBADDATA', what)
    try {
      const data = this.#serializer.serialize(value)
      return typeof data === 'string'
        ? TEXT_MARK + JSON.stringify(data)
        : Buffer.concat([Buffer.from(BYTES_MARK), data])
    } catch (cause) {
      throw codedError('EBADDATA', `${what} cannot be serialized: ${messageOf(cause)}`, { cause })
    }
  }

  /** `undefined` for what was stored in another way. */
  deserialize(plain: string | Buffer): unknown {
    if (!this.#serializer) return parseJson(typeof plain === 'string' ? plain : textOf(plain))
    const bytes = toBuffer(plain)
    const [mark, body] = [bytes.toString('latin1', 0, TEXT_MARK.length), bytes.subarray(TEXT_MARK.length)]
    // A copy, because the Buffers in a value from node:v8 are views of these bytes, which the memo may hold.
    const data = mark === BYTES_MARK ? Buffer.from(body) : mark === TEXT_MARK ? parseJson(textOf(body)) : undefined
    try {
      return data === undefined ? undefined : this.#serializer.deserialize(data as Buffer & string)
    } catch {
      return undefined
    }
  }

  /** The result decrypts only under `fullKey`, so one key's value cannot be passed off as another's. */
  encode(fullKey: string, plain: string | Buffer): Awaitable<string | Buffer> {
    const [keys] = this.#keys
    const encrypt = (data: Buffer): Buffer => (keys ? encryptBytes(keys, fullKey, data) : data)
    if (!this.#compress) return keys ? encrypt(toBuffer(plain)) : plain
    return plain.length > INLINE_LENGTH ? promisify(gzip)(plain).then(encrypt) : encrypt(gzipSync(plain))
  }

  /** The bytes that `serialize` gave; `undefined` if no key fits, or they are not valid gzip. */
  decode(fullKey: string, data: Buffer): Awaitable<Buffer | undefined> {
    return this.#keys.length > 0 ? this.#decrypt(fullKey, data) : decompress(data)
  }

  async #decrypt(fullKey: string, data: Buffer): Promise<Buffer | undefined> {
    for (const keys of this.#keys) {
      const plain = await unless(['EDECRYPT'], () => collect(decryptBody(keys, fullKey, streamOf(data))))
      if (plain) return decompress(plain)
    }
    return undefined
  }
}

function decompress(data: Buffer): Awaitable<Buffer | undefined> {
  return isGzip(data) ? unless(['Z_DATA_ERROR', 'Z_BUF_ERROR'], () => promisify(gunzip)(data)) : data
}
