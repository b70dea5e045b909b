// A program written for `@types/cacache`. It must compile against those types and against ours.
import { EventEmitter } from 'node:events'
import cacache, { CacheObject, GetCacheObject, Memoizer, get, index, ls, put, rm, tmp, verify } from 'cacache'

const memoize: Memoizer = new Map<string, object>()
const integrityEmitter = new EventEmitter<put.IntegrityEmitterEvents>()
const writing: put.Options = { algorithms: ['sha512'], memoize: null, tmpPrefix: null, integrityEmitter, metadata: 1 }
const reading: cacache.get.Options = { memoize, size: 1, integrity: 'sha512-abc' }
const checking: verify.Options = { filter: false, concurrency: 1, log: { silly: console.log, warn: console.log } }
const temporary: tmp.Options = { tmpPrefix: null, concurrency: 1 }
const compacting: index.CompactOptions = { validateEntry: entry => entry.time > 0 }
const inserting: index.InsertOptions = { size: 1 }
const use: tmp.Callback = folder => folder.length
const isSame = (a: CacheObject, b: CacheObject) => a.integrity === b.integrity

export async function read(dir: string) {
  const value: GetCacheObject = await get(dir, 'k', reading)
  const entry: cacache.CacheObject | null = await cacache.get.info(dir, 'k', {
    memoize: null,
  } satisfies get.InfoOptions)
  const all: ls.Cache = await ls(dir)
  const copied: get.CopyResultObject = await get.copy(dir, 'k', 'out', reading)
  const content: get.HasContentObject | false = await get.hasContent(dir, await get.copy.byDigest(dir, 'x', 'out'))
  get.stream(dir, 'k', reading).on('metadata', metadata => metadata.x)
  return [value, entry, all, copied, content, (await get(dir, 'k')).metadata.x, (await ls(dir)).k.metadata.x]
}

export async function write(dir: string): Promise<CacheObject[][]> {
  await get.byDigest(dir, await put(dir, 'k', 'value', writing))
  put.stream(dir, 'k', writing).on('size', size => size.toFixed())
  tmp.withTmp(await tmp.mkdir(dir, temporary), temporary, use)
  return [
    [await index.insert(dir, 'k', 'sha512-abc', inserting)],
    await index.compact(dir, 'k', (a, b) => a.integrity.length === b.metadata.x),
    await index.compact(dir, 'k', isSame, compacting),
  ]
}

export const cleanUps: ((dir: string) => Promise<void>)[] = [
  dir => verify(dir, checking),
  dir => rm(dir, 'k'),
  dir => rm.all(dir),
  async dir => void (await verify(dir)).reclaimedSize.toFixed(),
]
