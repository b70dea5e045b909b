import { readAhead, writeBehind } from '../../../base/concurrency'
import { badOption } from '../../../base/errors'
import { KiB, MiB, type Size, parseSize } from '../../../base/units'
import type { ByteStream, Store, StoreListOptions, StoredObject } from '../../store'
import { checkExpires, chunkGone, streamOf } from '../bytes'
import { checkOptions, checkSizeRange, doubtfulListing } from '../failures'
import { checkPrefix } from '../names'
import * as format from './format'
import { type KeyvLike, KeyvValues } from './values'
import { KeyvWriter } from './writer'

export interface KeyvStoreOptions {
  /**
   * Bytes of an object in one value, from 1 KiB to 64 MiB. A value is a third larger, plus up to 1 KiB for the name.
   * Default: 256 KiB, which fits DynamoDB's 400 KB and memcached's 1 MB.
   */
  chunkSize?: Size
  /** Names the store in events and statistics. Default: `'keyv'`. */
  label?: string
}

const HEADS_UNDER_WAY = 16

/** Any backend of Keyv. The instance stays the caller's: it is never disconnected or reconfigured. */
export function keyvStore(keyv: KeyvLike, options: KeyvStoreOptions = {}): Store {
  checkOptions(options, ['chunkSize', 'label'], 'keyvStore')
  // A bare adapter has most of the same methods, but neither wraps values nor has a `store`.
  const isKeyv = typeof keyv?.on === 'function' && typeof keyv.get === 'function' && 'store' in keyv
  if (!isKeyv) throw badOption('keyv', 'a Keyv instance, as in new Keyv(adapter)', typeof keyv)
  const { label = 'keyv' } = options
  const chunkSize = checkSizeRange('chunkSize', parseSize(options.chunkSize ?? 256 * KiB, 'chunkSize'), KiB, 64 * MiB)
  const values = new KeyvValues(keyv, label, chunkSize)
  const writer = new KeyvWriter(values)

  async function liveHead(name: string, signal?: AbortSignal): Promise<format.KeyvHead | undefined> {
    const head = await format.readHead(values, format.headKey(name), signal)
    return format.isLive(head) ? head : undefined
  }

  async function* readChunks(name: string, { id, count }: format.ChunkSet, signal?: AbortSignal): ByteStream {
    const fetch = (index: number) => values.get(format.chunkKey(id, index), signal)
    for await (const chunk of readAhead(count, format.VALUES_UNDER_WAY, fetch)) {
      signal?.throwIfAborted()
      if (chunk === undefined) throw chunkGone(label, name)
      yield Buffer.from(chunk, 'base64')
    }
  }

  /** A listed head with no value was deleted meanwhile, is another namespace's, or was hidden by a failed read. */
  async function assertGone(unread: Set<string>, keys: string[], signal?: AbortSignal): Promise<void> {
    const namespacesOf = new Map<string, string[]>()
    for (const key of keys) {
      const match = format.HEAD_KEY.exec(key)
      if (match) namespacesOf.set(match[0], [...(namespacesOf.get(match[0]) ?? []), key.slice(0, match.index)])
    }
    // A head that was delivered, and is listed only once, shows how the backend spells our namespace.
    const own = [...namespacesOf].find(([head, spellings]) => spellings.length === 1 && !unread.has(head))?.[1][0]
    const left = new Set(await values.keys(signal))
    for (const head of unread)
      if ((own !== undefined && left.has(own + head)) || (await values.get(head, signal)) !== undefined)
        throw doubtfulListing(label, `it has the key ${head}, but did not deliver its value`)
  }

  /** Backends without expiry of their own keep a value until it is read, so a listing is also what frees them. */
  async function* list(prefix: string, { signal, certain }: StoreListOptions = {}): AsyncIterable<StoredObject> {
    checkPrefix(prefix)
    const keys = await (certain ? values.steadyKeys(signal) : values.keys(signal))
    const headKeys = [...new Set(keys.flatMap(key => format.HEAD_KEY.exec(key)?.[0] ?? []))]
    const liveIds = new Set<string | undefined>()
    const unread = new Set<string>()
    const fetch = async (index: number) => {
      const text = await values.get(headKeys[index], signal)
      if (text === undefined) unread.add(headKeys[index])
      return format.parseHead(text ?? '')
    }
    for await (const head of readAhead(headKeys.length, HEADS_UNDER_WAY, fetch)) {
      if (!head) continue
      const { name, size, modified, chunks } = head
      if (!format.isLive(head)) {
        await writer.deleteIfExpired(name, signal)
        continue
      }
      liveIds.add(chunks?.id)
      if (name.startsWith(prefix)) yield { name, size, modified }
    }
    if (certain && unread.size > 0) await assertGone(unread, keys, signal)
    const chunkKeys = keys.map(key => format.CHUNK_KEY.exec(key)).filter(match => match !== null)
    const unclaimed = chunkKeys.filter(([, id]) => !liveIds.has(id)).map(([key]) => key)
    await writeBehind(unclaimed, format.VALUES_UNDER_WAY, key => values.get(key, signal))
  }

  return {
    label,

    async get(name, { signal } = {}) {
      const head = await liveHead(name, signal)
      if (head?.chunks) return readChunks(name, head.chunks, signal)
      return head && streamOf(Buffer.from(head.data ?? '', 'base64'), signal)
    },

    bytesMoved: () => values.moved,
    put: (name, body, putOptions = {}) => writer.put(name, body, putOptions),
    has: async (name, { signal } = {}) => (await liveHead(name, signal)) !== undefined,
    delete: (name, { signal } = {}) => writer.delete(name, signal),

    async retain(name, expires, { signal } = {}) {
      checkExpires(expires)
      return writer.retain(name, expires, signal)
    },

    list,

    async close() {
      values.close()
    },
  }
}
