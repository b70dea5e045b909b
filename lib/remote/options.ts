import { hash } from 'node:crypto'
import { badOption, checkCount, checkFlag, codedError } from '../base/errors'
import { globTest } from '../base/glob'
import { checkOptionNames } from '../base/options'
import { type Duration, SECOND, optionalDuration } from '../base/units'
import type { Store } from './store'
import { storeFromUrl } from './stores/from-url'
import { encrypted } from './wrappers/encrypt'
import type { EncryptionKey } from './wrappers/encrypt-format'
import { gzip } from './wrappers/gzip'
import { prefixed } from './wrappers/forward'

export interface RemoteOptions {
  /** An `s3:`, `redis:`, `rediss:`, `http:`, `https:` or `file:` URL. Default: none, so `store` is needed. */
  url?: string
  /** A store of your own. The cache never closes it. Default: the store for `url`. */
  store?: Store
  /** Never write to it. Default: false. */
  readOnly?: boolean
  /** Never read from it. Default: false. */
  writeOnly?: boolean
  /** Keep the objects below this name. Default: none. */
  prefix?: string
  /** How long a call may go without progress. Default: 5 s. */
  timeout?: Duration
  /** Further attempts after a failure that may pass. Default: 2, and for an upload as many as a failover or a rate limit needs. */
  retries?: number
  /** Gzip the objects. Default: false. */
  compress?: boolean
  /** Upload trees in packs. False sends each file by itself, which version 1.0.0 can read. Default: true. */
  packs?: boolean
  /** Encrypt the objects and their names. Of several keys, the first writes and all read. A key has at least 16 bytes, and a miss costs one request for each key. Default: none. */
  encryptionKey?: EncryptionKey | EncryptionKey[]
  /** For an HTTP or S3 `url`: go through the proxy that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` name. Default: false. */
  proxy?: boolean
  /** It gets, and is asked for, only the keys that match this glob, or one of these. A key includes its namespace. Default: all keys. */
  keys?: string | readonly string[]
}

export type RemoteSpec = string | Store | RemoteOptions

export interface RemoteSettings {
  store: Store
  /** Whether we made the store, and so must close it. */
  owned: boolean
  readable: boolean
  writable: boolean
  timeout: number
  retries: number
  /** Uploads go beyond `retries` for a failure that is known to take a while. False if the user set `retries`. */
  outlastsFailures: boolean
  packs: boolean
  takes(key: string): boolean
  /** The options that were given and change the objects' names. */
  renaming: string[]
  /** Tells apart remotes of one label that hold other objects or give other rights. It is too short to reveal a secret. */
  identity: string
  /** It speaks HTTP, and was not told whether to use a proxy. */
  mayNeedProxy: boolean
}

const OPTIONS = [
  'url',
  'store',
  'readOnly',
  'writeOnly',
  'prefix',
  'timeout',
  'retries',
  'compress',
  'packs',
  'encryptionKey',
  'proxy',
  'keys',
]
const DEFAULT_TIMEOUT = 5 * SECOND
const DEFAULT_RETRIES = 2

const isStore = (value: unknown): value is Store =>
  typeof (value as Store | undefined)?.get === 'function' && typeof (value as Store).put === 'function'

function keyTest(keys: RemoteOptions['keys']): (key: string) => boolean {
  if (keys === undefined) return () => true
  const globs: unknown[] = Array.isArray(keys) ? keys : [keys]
  if (globs.length === 0 || !globs.every(glob => typeof glob === 'string' && glob !== ''))
    throw badOption('keys', 'a glob, or a list of them', keys)
  const tests = (globs as string[]).map(globTest)
  return key => tests.some(matches => matches(key))
}

/** A server's token selects a channel. The oldest encryption key counts, so that a new one can be added. */
function identityOf(url = '', compress: boolean, keys?: RemoteOptions['encryptionKey']): string {
  const { username = '', password = '' } = /^\s*https?:/i.test(url) ? new URL(url) : {}
  return hash('sha1', JSON.stringify([username, password, compress, [keys].flat().at(-1)])).slice(0, 4)
}

export function remoteSettings(spec: RemoteSpec): RemoteSettings {
  const options = typeof spec === 'string' ? { url: spec } : isStore(spec) ? { store: spec } : spec
  if (typeof options !== 'object' || options === null) throw badOption('A remote', 'a URL, a store or an object', spec)
  checkOptionNames(options, OPTIONS, 'a remote')
  const { url, prefix, encryptionKey, retries = DEFAULT_RETRIES } = options
  if ((url === undefined) === (options.store === undefined))
    throw codedError('EBADOPTION', 'A remote needs either url or store')
  if (url === undefined && !isStore(options.store))
    throw badOption('store', 'a Store; wrap a Keyv with keyvStore()', options.store)
  const [readOnly, writeOnly, compress] = (['readOnly', 'writeOnly', 'compress'] as const).map(name =>
    checkFlag(options[name], name),
  )
  if (readOnly && writeOnly) throw codedError('EBADOPTION', 'A remote cannot be both readOnly and writeOnly')
  const timeout = optionalDuration(options.timeout, 'timeout') ?? DEFAULT_TIMEOUT
  if (timeout === 0) throw badOption('timeout', 'longer than zero', options.timeout)

  const proxy = options.proxy == null ? undefined : checkFlag(options.proxy, 'proxy')
  if (proxy && url === undefined)
    throw codedError('EBADOPTION', 'Set proxy on the store, not beside it', { option: 'proxy' })
  let store = options.store ?? storeFromUrl(url as string, { proxy })
  if (prefix !== undefined && prefix !== '') store = prefixed(store, prefix)
  // Compression comes first on the way out, because ciphertext does not compress.
  if (encryptionKey !== undefined) store = encrypted(store, encryptionKey)
  if (compress) store = gzip(store)
  return {
    store,
    owned: url !== undefined,
    readable: !writeOnly,
    writable: !readOnly,
    timeout,
    retries: checkCount(retries, 'retries'),
    outlastsFailures: options.retries === undefined,
    packs: checkFlag(options.packs ?? true, 'packs'),
    takes: keyTest(options.keys),
    renaming: Object.entries({ prefix, compress, encryptionKey }).flatMap(([name, value]) => (value ? name : [])),
    identity: identityOf(url, compress, encryptionKey),
    mayNeedProxy: proxy === undefined && /^\s*(https?|s3):(?!.*[?&]proxy=)/i.test(url ?? ''),
  }
}
