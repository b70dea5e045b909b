import { randomBytes } from 'node:crypto'
import { inBatches, readAhead, writeBehind } from '../../../base/concurrency'
import { ListingSet } from '../../../base/listing-limit'
import { codedError } from '../../../base/errors'
import { KiB } from '../../../base/units'
import type { ByteStream, Store, StoreCallOptions, StoreListOptions, StorePutOptions, StoredObject } from '../../store'
import { blocks, checkExpires, checkedBody, chunkGone, streamOf } from '../bytes'
import { doubtfulListing, listingOf } from '../failures'
import { checkName, checkPrefix, isName } from '../names'
import { redisConnection } from './connection'
import * as format from './format'
import type { RedisCommand, RedisLink } from './link'
import { type RedisStoreOptions, redisSettings } from './options'

/** Objects up to this size come with their head, in one round trip. It bounds what a batch holds in memory. */
const SMALL_OBJECT = 128 * KiB
const CHUNKS_UNDER_WAY = 4
const PIPELINE_LENGTH = 1000
const SCAN_COUNT = 1000
const CLUSTER_SLOTS = 16384

/** A client with `stringNumbers` gives the answer 0 as text. */
const isYes = (reply: unknown): boolean => Number(reply) > 0

/** Redis or Valkey, single or cluster, which expires objects itself. Needs `ioredis`. */
export function redisStore(options: RedisStoreOptions): Store {
  const settings = redisSettings(options)
  const { label, chunkSize } = settings
  const connection = redisConnection(settings)

  function send<Reply>(command: RedisCommand, signal?: AbortSignal): Promise<Reply> {
    return connection.use(signal, link => link.send<Reply>(command))
  }

  /** Runs a command for the key of each name. */
  async function sendEach<Reply>(names: string[], commandFor: (key: string) => RedisCommand, signal?: AbortSignal) {
    const commands = names.map(format.objectKey).map(commandFor)
    const replies: Reply[] = []
    for (const batch of inBatches(commands, PIPELINE_LENGTH)) {
      replies.push(...(await connection.use(signal, link => link.sendAll<Reply>(batch))))
    }
    return replies
  }

  async function* readChunks(name: string, { chunks, id }: format.RedisHead, signal?: AbortSignal): ByteStream {
    const key = format.objectKey(name)
    const fetch = (index: number) => send<Buffer | null>(['hget', key, format.chunkField(id, index)], signal)
    for await (const chunk of readAhead(chunks, CHUNKS_UNDER_WAY, fetch)) {
      signal?.throwIfAborted()
      if (!chunk) throw chunkGone(label, name)
      yield chunk
    }
  }

  async function getMany(names: string[], { signal, seen }: StoreCallOptions = {}) {
    const replies = await sendEach<(Buffer | null)[]>(names, key => ['hmget', key, 'head', 'data'], signal)
    return replies.map(([head, data], index): ByteStream | undefined => {
      seen?.versions.set(format.objectKey(names[index]), format.versionOf(head, data))
      if (!head) return undefined
      return data ? streamOf(data, signal) : readChunks(names[index], format.parseHead(head, names[index]), signal)
    })
  }

  async function hasMany(names: string[], { signal }: StoreCallOptions = {}): Promise<boolean[]> {
    return (await sendEach(names, key => ['exists', key], signal)).map(isYes)
  }

  async function deleteMany(names: string[], { signal, seen }: StoreCallOptions = {}): Promise<void> {
    const replies = await sendEach(names, key => format.deleteCommand(key, seen?.versions.get(key)), signal)
    if (seen) seen.hasChanged ||= !replies.every(isYes)
  }

  async function write(link: RedisLink, name: string, body: Uint8Array | ByteStream, putOptions: StorePutOptions) {
    const key = format.objectKey(name)
    const id = randomBytes(8).toString('hex')
    const staging = format.stagingKey(name, id)
    let size = 0
    let chunks = 0

    async function sendBlock(block: Buffer, index: number): Promise<void> {
      putOptions.signal?.throwIfAborted()
      if (index === 0 && block.length < chunkSize && block.length <= SMALL_OBJECT) {
        await link.send(format.putSmallCommand(key, block, putOptions))
      } else if (block.length > 0) {
        size += block.length
        await link.send(format.stageCommand(staging, format.chunkField(id, chunks++), block))
      }
    }

    try {
      await writeBehind(blocks(body, chunkSize), CHUNKS_UNDER_WAY, sendBlock)
      if (chunks === 0) return
      putOptions.signal?.throwIfAborted()
      const commit = format.commitCommand(key, staging, { size, modified: Date.now(), chunks, id }, putOptions)
      if (!isYes(await link.send(commit))) throw chunkGone(label, name)
    } catch (error) {
      // The first failure is the one to report, and staged chunks that cannot be removed now expire.
      if (chunks > 0) await link.send(['unlink', staging]).catch(() => {})
      throw error
    }
  }

  /** A cluster's layout as text. Fails unless the known masters hold every slot, and none is being moved. */
  async function wholeLayout(link: RedisLink): Promise<string> {
    if (!link.client.isCluster) return ''
    const masters = await link.layout()
    const ranges = masters.flatMap(fields => fields.slice(2))
    // Retries would pause a remote that serves reads and writes well.
    if (ranges.some(range => range.startsWith('[')))
      throw Object.assign(doubtfulListing(label, 'the cluster is moving a slot'), { transient: false })
    const slots = ranges
      .map(range => range.split('-').map(Number))
      .reduce((total, [first, last = first]) => total + last - first + 1, 0)
    if (slots !== CLUSTER_SLOTS)
      throw doubtfulListing(label, `the masters that answered hold ${slots} of the ${CLUSTER_SLOTS} slots`)
    return masters.map(String).sort().join(' ')
  }

  /** Pages of names. SCAN may give a key more than once. */
  async function* scan(prefix: string, { signal, certain }: StoreListOptions): AsyncIterable<string[]> {
    const { addresses, layout } = await connection.use(signal, async link => {
      await link.refreshLayout()
      return { addresses: (await link.masters()).map(addressOf), layout: certain && (await wholeLayout(link)) }
    })
    for (const address of addresses) {
      let [cursor, socket] = ['0', undefined as unknown]
      do {
        const page = await connection.use(signal, link => scanPage(link, address, cursor, prefix))
        // A cursor means nothing to a server that has restarted, or to one that has taken its place.
        if ((socket ??= page.socket) !== page.socket) throw doubtfulListing(label, 'the connection was lost on the way')
        cursor = page.cursor
        yield page.names
      } while (cursor !== '0')
    }
    if (layout && layout !== (await connection.use(signal, wholeLayout)))
      throw doubtfulListing(label, "the cluster's layout changed on the way")
  }

  async function scanPage(link: RedisLink, address: string, cursor: string, prefix: string) {
    const masters = await link.masters()
    const node = link.client.isCluster ? masters.find(master => addressOf(master) === address) : masters[0]
    if (!node) throw codedError('EREMOTE', `${label}: the node ${address} left the cluster during a listing`)
    const keyPrefix = link.client.options.keyPrefix ?? ''
    const command: RedisCommand = ['scan', cursor, 'match', format.scanPattern(keyPrefix, prefix), 'count', SCAN_COUNT]
    const [next, keys] = await link.send<[Buffer, Buffer[]]>(command, node)
    return {
      socket: node.stream,
      cursor: String(next),
      names: keys.map(key => format.nameOfKey(String(key).slice(keyPrefix.length))),
    }
  }

  return {
    label,
    getMany,
    hasMany,
    deleteMany,
    bytesMoved: () => connection.bytesMoved(),
    get: async (name, callOptions) => (await getMany([name], callOptions))[0],
    has: async (name, callOptions) => (await hasMany([name], callOptions))[0],
    delete: (name, callOptions) => deleteMany([name], callOptions),

    async put(name, body, putOptions = {}) {
      checkName(name)
      const checked = checkedBody(body, putOptions)
      await connection.use(putOptions.signal, link => write(link, name, checked, putOptions))
    },

    async retain(name, expires, { signal } = {}) {
      checkExpires(expires)
      return isYes(await send(format.retainCommand(format.objectKey(name), expires), signal))
    },

    async *list(prefix, { signal, certain } = {}): AsyncIterable<StoredObject> {
      const seen = new ListingSet<string>(listingOf('a Redis store'))
      for await (const page of scan(checkPrefix(prefix), { signal, certain })) {
        const names = page.filter(name => isName(name) && name.startsWith(prefix) && !seen.has(name) && seen.add(name))
        const heads = await sendEach<Buffer | null>(names, key => ['hget', key, 'head'], signal)
        for (const [index, head] of heads.entries()) {
          if (!head) continue
          const { size, modified } = format.parseHead(head, names[index])
          yield { name: names[index], size, modified }
        }
      }
    },

    async close() {
      connection.close()
    },
  }
}

function addressOf({ options }: { options: { host?: string; port?: number } }): string {
  return `${options.host}:${options.port}`
}
