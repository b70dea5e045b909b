// Get, or load once across all processes and put.
import { badOption, codedError, describe } from '../../base/errors'
import { hexDigestOf } from '../../base/memory-limits'
import { abortable } from '../../base/wait'
import { type Digest, strongest, toDigests } from '../../content/digest'
import { readContent } from '../../content/read'
import { hashKey } from '../../entries/bucket'
import { realPathOf } from '../../files/paths'
import { asHolderOf, waitingFor } from '../../locks/deadlock'
import { LASTING, withLock } from '../../locks/lock'
import { type Data, abandon, checkData, holdErrors } from '../../streams/source'
import type { Keyspace } from '../keyspace'
import { SharedState } from '../shared-state'
import type { ReadOptions, ValueOptions } from '../types'
import { count, lookUp } from './lookup'
import { type Decode, type Hit, valueReader, withData } from './read'
import { checkPut, putData } from './write'

/** What `fetch()` resolves to, from any implementation. */
export interface ResponseLike {
  ok: boolean
  status: number
  body: unknown
  url?: string
}

/** Gives the value of a key. It has the shape of the global `fetch`, which so can load a key that is a URL. */
export type Load<Value> = (key: string, options: ReadOptions) => Value | ResponseLike | Promise<Value | ResponseLike>

export function isResponse(value: unknown): value is ResponseLike {
  const response = value as Partial<ResponseLike & { arrayBuffer: unknown }> | undefined
  return (
    typeof response?.ok === 'boolean' &&
    typeof response.status === 'number' &&
    typeof response.arrayBuffer === 'function'
  )
}

export function bodyOf({ ok, status, body, url = '' }: ResponseLike): Data {
  if (ok) return checkData(body ?? '')
  abandon(body)
  // Without credentials or a query, which may hold a signature.
  const shown = url.replace(/\/\/[^/]*@/, '//').replace(/[?#].*/s, '')
  throw codedError('EHTTP', `${shown || 'The server'} answered ${status}`, { status, url: shown })
}

function matches(data: Buffer, integrity: readonly Digest[] | undefined): boolean {
  if (!integrity) return true
  const wanted = strongest(integrity)
  const actual = hexDigestOf(wanted[0].algorithm, data)
  return wanted.some(({ hex }) => hex === actual)
}

/** Of all callers in all processes, one runs `load`, and the others `read` what it stored. */
async function loadOnce<T>(
  shared: SharedState,
  fullKey: string,
  read: () => Promise<Hit<T> | undefined>,
  load: () => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  // Callers in this process wait for the one that is ahead, and then read side by side.
  for (let ahead = shared.fetching.get(fullKey); ahead; ahead = shared.fetching.get(fullKey)) {
    const [{ status }] = await abortable(signal, () => Promise.allSettled([ahead]))
    const loaded = status === 'fulfilled' && (await read())
    if (loaded) return loaded.value
  }
  const lock = { name: `fetch-${hashKey(fullKey).slice(0, 32)}`, patience: LASTING }
  const readOrLoad = (): Promise<T> => read().then(loaded => (loaded ? loaded.value : load()))
  const loading = withLock(shared.helper(), lock, readOrLoad, signal).finally(() => shared.fetching.delete(fullKey))
  shared.fetching.set(fullKey, loading)
  return loading
}

async function getOrLoad<T>(
  keyspace: Keyspace,
  key: string,
  load: Load<Data>,
  decode: Decode<T>,
  options: ValueOptions,
): Promise<T> {
  const { shared } = keyspace
  const { signal } = options
  const fullKey = keyspace.fullKey(key)
  if (typeof load !== 'function') throw badOption('load', 'a function', load)
  const integrity = options.integrity == null ? undefined : toDigests(options.integrity)
  const read = valueReader(keyspace, entry => (matches(entry.data, integrity) ? decode(entry) : undefined), signal)
  const hit = await lookUp(shared, fullKey, read, signal)
  count(shared, fullKey, hit?.size)
  if (hit) return hit.value
  const put = checkPut(keyspace, key, { ...options, ifAbsent: false, ifPresent: false })

  const loadAndPut = async (): Promise<T> => {
    const loading = (async () => load(key, { signal }))()
    try {
      return await store(await abortable(signal, () => loading))
    } catch (error) {
      // The loader may answer after the signal has aborted, with a stream that nobody else will end.
      loading.then(
        loaded => abandon(isResponse(loaded) ? loaded.body : loaded),
        () => {},
      )
      throw error
    }
  }
  const store = async (loaded: Data | ResponseLike): Promise<T> => {
    const data = isResponse(loaded) ? bodyOf(loaded) : checkData(loaded)
    let value: T | undefined
    holdErrors(data)
    // Read back while pinned: by the next moment it may have expired, or been overwritten or evicted.
    await putData(shared, put, data, async record => {
      value = await decode(withData(keyspace, record, await readContent(shared.root, record.digests, 'use')))
    })
    return value as T
  }

  const id = `fetch\0${realPathOf(shared.root)}\0${fullKey}`
  const readAgain = (): Promise<Hit<T> | undefined> => read(fullKey)
  return waitingFor(id, describe(key), () =>
    loadOnce(shared, fullKey, readAgain, () => asHolderOf(id, loadAndPut), signal),
  )
}

export async function fetchValue<T>(
  keyspace: Keyspace,
  key: string,
  load: Load<Data>,
  decode: Decode<T>,
  options: ValueOptions = {},
): Promise<T> {
  return keyspace.shared.awaitedAtClose(getOrLoad(keyspace.admitted(), key, load, decode, options))
}
