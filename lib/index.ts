import getWithForms = require('./api/deep/get')
import putWithForms = require('./api/deep/put')
import rmWithForms = require('./api/deep/rm')
import verifyWithForms = require('./api/deep/verify')
import * as listing from './api/ls'
import * as maintenance from './api/maintenance'
import * as records from './api/records'
import * as temp from './api/tmp'
import type { Cache } from './cache/cache'
import type { CacheOptions } from './cache/settings'
import * as memo from './memo/memo'
import type { CacheServer, ServeOptions } from './server/serve'

export const put = putWithForms
export const get = getWithForms
export const ls = Object.assign(listing.ls, { stream: listing.lsStream })
export const rm = rmWithForms
export const index = { insert: records.insert, compact: records.compact }

export const tmp = { mkdir: temp.mkdir, withTmp: temp.withTmp }

export const verify = verifyWithForms
export const prune = maintenance.prune
export const clearMemoized = memo.clearMemoized

// cacache's functions are whole once this file has loaded: npm replaces its own files while it runs, and tests mock the
// disk. These three load on first use, so that a program that wants only those functions pays for no more.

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
