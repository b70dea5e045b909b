/// <reference types="node" preserve="true" />
import type * as Cacache from './api/cacache-types'

import getWithForms = require('./api/deep/get')
import putWithForms = require('./api/deep/put')
import rmWithForms = require('./api/deep/rm')
import verifyWithForms = require('./api/deep/verify')
import * as maintenance from './api/maintenance'
import * as entries from './api/entries'
import * as temp from './api/tmp'
import type { Cache } from './cache/cache'
import type { CacheOptions } from './cache/settings'
import * as memo from './core/memo/memo'
import type { CacheServer, ServeOptions } from './server/serve'

export const put = putWithForms
export const get = getWithForms
export const ls = Object.assign(entries.ls, { stream: entries.lsStream })
export const rm = rmWithForms
export const index = { insert: entries.insert, compact: entries.compact }

export const tmp = { mkdir: temp.mkdir, withTmp: temp.withTmp }

export const verify = verifyWithForms
export const prune = maintenance.prune
export const clearMemoized = memo.clearMemoized

// cacache's functions are whole once this file has loaded: npm replaces its own files while it runs, and tests mock the
// disk. These three load on first use, so that a program that wants only those functions pays for no more.

/** Opens a cache on a folder, by default `$HASHKEEP_CACHE` or the user's cache folder. It touches nothing until used. */
export function openCache(dir?: string, options?: CacheOptions): Cache
export function openCache(options: CacheOptions): Cache
export function openCache(...args: [dirOrOptions?: string | CacheOptions, options?: CacheOptions]): Cache {
  return (require('./cache/cache') as typeof import('./cache/cache')).openCache(...args)
}

/** Reads options for `openCache` from a YAML or JSON file. `env` has the values of `${VAR}`; by default, the process's. */
export function loadConfig(file: string | URL, env?: Record<string, string | undefined>): CacheOptions {
  return (require('./config') as typeof import('./config')).loadConfig(file, env)
}

/** Shares a cache over HTTP, as a remote for other machines. */
export function serve(cache: Cache, options?: ServeOptions): Promise<CacheServer> {
  return (require('./server/serve') as typeof import('./server/serve')).serve(cache, options)
}

export type { CacheObject, GetCacheObject, Memoizer } from './api/cacache-types'
export declare namespace get {
  type Options = Cacache.get.Options
  type InfoOptions = Cacache.get.InfoOptions
  type CopyResultObject = Cacache.get.CopyResultObject
  type GetStreamEvents = Cacache.get.GetStreamEvents
  type HasContentObject = Cacache.get.HasContentObject
}
export declare namespace put {
  type Options = Cacache.put.Options
  type IntegrityEmitterEvents = Cacache.put.IntegrityEmitterEvents
  type PutStreamEvents = Cacache.put.PutStreamEvents
}
export declare namespace ls {
  type Cache = Cacache.ls.Cache
}
export declare namespace index {
  type InsertOptions = Cacache.index.InsertOptions
  type CompactOptions = Cacache.index.CompactOptions
}
export declare namespace verify {
  type Options = Cacache.verify.Options
}
export declare namespace tmp {
  type Options = Cacache.tmp.Options
  type Callback = Cacache.tmp.Callback
}

// A default import that a compiler has turned into `require` gets the same object as every other way in.
// eslint-disable-next-line local/import-order -- Only the module itself brings the types along with the values.
import hashkeep = require('./index')
export default hashkeep
// Changes nothing, but tools that read this file for it then know that Node's default import is that object too.
module.exports = exports.default

export type * from './types'
