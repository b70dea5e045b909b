import { collect } from '../../base/streams/source'
import { listingOf } from '../stores/failures'
import { ListingSet } from '../../base/listing-limit'
import type { ByteStream, Store, StoreCallOptions } from '../store'
import { checkedBody, discard, withRelease } from '../stores/bytes'
import { checkPrefix } from '../stores/names'
import {
  type DerivedKeys,
  type EncryptionKey,
  SEGMENT_LENGTH,
  checkKeys,
  decryptBody,
  decryptName,
  deriveKeys,
  encryptBody,
  encryptName,
  encryptedSize,
  storedFolder,
} from './encrypt-format'
import { forward } from './forward'

const encryptNames = (key: DerivedKeys, names: string[]): string[] => names.map(name => encryptName(key, name))

/**
 * Encrypts and authenticates names and bodies. The first key writes; all of them read and delete, so a miss costs one
 * call for each key. A key is a string or bytes, at least 16 bytes long. A damaged object fails with EDECRYPT.
 */
export function encrypted(store: Store, keys: EncryptionKey | EncryptionKey[]): Store {
  const secrets = checkKeys(keys)
  let derived: Promise<DerivedKeys[]> | undefined
  async function keyring({ keyIndex }: StoreCallOptions = {}): Promise<DerivedKeys[]> {
    const all = await (derived ??= Promise.all(secrets.map(deriveKeys)))
    return keyIndex === undefined || all.length === 1 ? all : [all[keyIndex]]
  }

  /** Asks with each key in turn about the names that have no answer yet. */
  async function firstFound<Found>(
    names: string[],
    options: StoreCallOptions | undefined,
    ask: (stored: string[], names: string[], key: DerivedKeys) => Promise<(Found | undefined)[]>,
  ): Promise<(Found | undefined)[]> {
    const answers: (Found | undefined)[] = []
    let open = names.map((_, index) => index)
    for (const key of await keyring(options)) {
      if (open.length === 0) break
      const asked = open.map(index => names[index])
      const found = await ask(encryptNames(key, asked), asked, key)
      open.forEach((index, at) => (answers[index] = found[at]))
      open = open.filter(index => !answers[index])
    }
    return answers
  }

  async function read(
    names: string[],
    fetch: (stored: string[]) => Promise<(ByteStream | undefined)[]>,
    options?: StoreCallOptions,
  ): Promise<(ByteStream | undefined)[]> {
    const open = (key: DerivedKeys, name: string, stream?: ByteStream) =>
      stream && withRelease(decryptBody(key, name, stream, options?.signal), () => discard(stream))
    return firstFound(names, options, async (stored, asked, key) =>
      (await fetch(stored)).map((stream, at) => open(key, asked[at], stream)),
    )
  }

  async function anyKey(
    name: string,
    options: StoreCallOptions | undefined,
    ask: (stored: string) => Promise<boolean>,
  ): Promise<boolean> {
    const [found] = await firstFound([name], options, async ([stored]) => [await ask(stored)])
    return found === true
  }

  const inner = forward(store)
  const wrapped: Store = {
    ...inner,
    keyCount: secrets.length > 1 ? secrets.length : store.keyCount,
    get: async (name, options) => (await read([name], async ([one]) => [await store.get(one, options)], options))[0],
    has: (name, options) => anyKey(name, options, stored => store.has(stored, options)),

    async put(name, body, options = {}) {
      const [key, ...oldKeys] = await keyring(options)
      const stored = encryptName(key, name)
      const checked = checkedBody(body, options)
      const plainSize = checked instanceof Uint8Array ? checked.length : options.size
      const sealed = encryptBody(key, name, checked)
      const isSmall = plainSize !== undefined && plainSize < SEGMENT_LENGTH
      const size = plainSize === undefined ? undefined : encryptedSize(plainSize)
      await store.put(stored, isSmall ? await collect(sealed) : sealed, { ...options, size })
      // A copy under an old key would come back when this one expires. With `keepLonger`, that is what is asked for.
      if (options.keepLonger) return
      for (const oldKey of oldKeys) await store.delete(encryptName(oldKey, name), { signal: options.signal })
    },

    async delete(name, options) {
      // The oldest copy goes first, so that a failure halfway cannot uncover it.
      for (const key of (await keyring(options)).toReversed()) await store.delete(encryptName(key, name), options)
    },

    async *list(prefix, options) {
      checkPrefix(prefix)
      const seen = new ListingSet<string>(listingOf('an encrypted store'))
      for (const key of await keyring(options)) {
        for await (const object of store.list(storedFolder(key, prefix), options)) {
          const name = decryptName(key, object.name)
          if (name === undefined || !name.startsWith(prefix) || seen.has(name)) continue
          if (secrets.length > 1) seen.add(name)
          yield { ...object, name }
        }
      }
    },
  }

  const { getMany, hasMany, deleteMany, retain } = inner
  if (getMany) wrapped.getMany = (names, options) => read(names, stored => getMany(stored, options), options)
  if (retain)
    wrapped.retain = (name, expires, options) => anyKey(name, options, stored => retain(stored, expires, options))
  if (hasMany) {
    wrapped.hasMany = async (names, options) =>
      (await firstFound(names, options, stored => hasMany(stored, options))).map(Boolean)
  }
  if (deleteMany) {
    wrapped.deleteMany = async (names, options) => {
      for (const key of (await keyring(options)).toReversed()) await deleteMany(encryptNames(key, names), options)
    }
  }
  return wrapped
}
