import * as getting from './api/get'
import { getStream, getStreamByDigest } from './api/get-stream'
import * as listing from './api/ls'
import * as maintenance from './api/maintenance'
import type { Cache } from './cache/cache'
import type { CacheOptions } from './cache/settings'
import * as memo from './memo/memo'
import type { CacheServer, ServeOptions } from './server/serve'

/** A function whose module loads when it is first called. */
function lazily<Call extends (...args: never[]) => unknown>(load: () => Call): Call {
  let call: Call | undefined
  return ((...args) => (call ??= load())(...args)) as Call
}

// Many programs only read, so the write path loads on first use.
const putting = (): typeof import('./api/put') => require('./api/put')
const records = (): typeof import('./api/records') => require('./api/records')
const removing = (): typeof import('./api/rm') => require('./api/rm')
const temp = (): typeof import('./api/tmp') => require('./api/tmp')

export const put = Object.assign(
  lazily(() => putting().put),
  { stream: lazily(() => putting().putStream) },
)

export const get = Object.assign(getting.get, {
  byDigest: getting.getByDigest,
  stream: Object.assign(getStream, { byDigest: getStreamByDigest }),
  copy: Object.assign(getting.copy, { byDigest: getting.copyByDigest }),
  info: getting.getInfo,
  hasContent: getting.hasContent,
})

export const ls = Object.assign(listing.ls, { stream: listing.lsStream })
const rmEntry = lazily(() => removing().rmEntry)
export const rm = Object.assign(rmEntry, {
  entry: rmEntry,
  content: lazily(() => removing().rmContent),
  all: lazily(() => removing().rmAll),
})
export const index = { insert: lazily(() => records().insert), compact: lazily(() => records().compact) }
export const tmp = { mkdir: lazily(() => temp().mkdir), withTmp: lazily(() => temp().withTmp) }
export const verify = Object.assign(maintenance.verify, { lastRun: maintenance.lastRun })
export const prune = maintenance.prune
export const clearMemoized = memo.clearMemoized

// The rest loads on first use, so that a program that wants only cacache's functions pays for no more.

/** Opens a cache on a folder, by default `$HASHKEEP_CACHE` or the user's cache folder. It touches nothing until used. */
export function openCache(dir?: string, options?: CacheOptions): Cache
export function openCache(options: CacheOptions): Cache
export function openCache(dirOrOptions?: string | CacheOptions, options?: CacheOptions): Cache {
  return (require('./cache/cache') as typeof import('./cache/cache')).openCache(dirOrOptions, options)
}

/** Reads options for `openCache` from a YAML or JSON file. `env` has the values of `${VAR}`; by default, the process's. */
export function loadConfig(file: string | URL, env?: Record<string, string | undefined>): CacheOptions {
  return (require('./config') as typeof import('./config')).loadConfig(file, env)
}

/** Shares a cache over HTTP, as a remote for other machines. */
export function serve(cache: Cache, options?: ServeOptions): Promise<CacheServer> {
  return (require('./server/serve') as typeof import('./server/serve')).serve(cache, options)
}

// A default import that a compiler has turned into `require` gets the same object as every other way in.
export default exports as {
  put: typeof put
  get: typeof get
  ls: typeof ls
  rm: typeof rm
  index: typeof index
  tmp: typeof tmp
  verify: typeof verify
  prune: typeof prune
  clearMemoized: typeof clearMemoized
  openCache: typeof openCache
  loadConfig: typeof loadConfig
  serve: typeof serve
}
// Changes nothing, but tools that read this file for it then know that Node's default import is that object too.
module.exports = exports.default

export type * from './types'
