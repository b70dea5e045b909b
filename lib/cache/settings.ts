import { homedir } from 'node:os'
import { isAbsolute, join } from 'node:path'
import { isRegExp } from 'node:util/types'
import { isPromise } from '../base/awaitable'
import { badOption, checkFlag, codedError } from '../base/errors'
import { checkOptionNames } from '../base/options'
import { type Duration, type Size, evictionLimits, optionalDuration, optionalSize } from '../base/units'
import { DEFAULT_ALGORITHM, type SizeLimit, checkAlgorithm } from '../format/digest'
import { type Umask, checkUmask } from '../fs/writer'
import type { Memoize } from '../core/memo/memo'
import type { RemoteSpec } from '../remote/options'

export interface CacheOptions {
  /** How long entries live, unless a put says otherwise. Default: for ever. */
  ttl?: Duration
  /** A shorter `ttl` is raised to this. Default: 0. */
  minTtl?: Duration
  /** A longer `ttl`, or none, is lowered to this. Default: no limit. */
  maxTtl?: Duration
  /** The cache trims itself to this disk use, least recently used first. Costs a scan for each trim. A trim goes down to 75% of it, and disk use can pass it by 25%. Default: no limit. */
  maxSize?: Size
  /** A larger value, or tree, is refused with ETOOLARGE. Default: `maxSize`. */
  maxEntrySize?: Size
  /** The hash for new content. Default: 'sha512'. */
  algorithm?: string
  /** Keep values in memory. Other processes' writes can then go unseen for three minutes, unless it is `'fresh'`, which costs a `stat` for each hit. Default: false. */
  memoize?: Memoize
  /** False lets the memo's hits share one Buffer and one metadata object, which saves copying them. Otherwise each hit costs a copy of the whole value. Never change a shared Buffer. Default: true. */
  copy?: boolean
  /** Sync files and folders, so that writes survive a power cut. Costs several disk flushes each. Default: false. */
  durable?: boolean
  /** The umask for all that is made in the cache folder; `0o002` shares it with a group. Costs a few calls for each new file and folder. Default: the process's. */
  umask?: Umask
  /** Refuse writes with EREADONLY, and write nothing at all. It cannot be used with `remotes`. Default: false. */
  readOnly?: boolean
  /** Use a new folder, in memory if the system has room, and remove it on close or exit. It takes no folder of yours, and stays if a signal kills the process. Default: false. */
  temporary?: boolean
  /** Writes succeed and keep nothing, and reads miss. Neither the folder nor the remotes are touched. A write still costs as much as in a new cache, because it goes to a temp folder. Default: false. */
  disabled?: boolean
  /** Asked in order on a miss; writes go to all that are writable. Default: none. */
  remotes?: readonly RemoteSpec[]
  /** Ask the remotes for a newer value before every read. Costs a round trip each. With `'strict'`, a key that another machine deleted is a miss here too. Default: false. */
  refresh?: boolean | 'strict'
  /** Any call with a key that does not pass is EBADKEY. It sees the key as it was given, without the namespace. Hash URLs, and keys that arrive by `pull` or `import`, are not checked. Default: all pass. */
  validateKey?: RegExp | ((key: string) => boolean)
}

type Flag = 'copy' | 'durable' | 'readOnly' | 'temporary' | 'disabled'

/** The options, checked and with their defaults. Durations are in milliseconds, and sizes in bytes. */
export interface Settings extends Required<Pick<CacheOptions, Flag | 'algorithm' | 'memoize' | 'remotes' | 'refresh'>> {
  ttl: number
  minTtl: number
  maxTtl: number
  maxSize: number | undefined
  limit: SizeLimit | undefined
  umask: number | undefined
  validateKey: ((key: string) => boolean) | undefined
}

const OPTIONS = [
  'ttl',
  'minTtl',
  'maxTtl',
  'maxSize',
  'maxEntrySize',
  'algorithm',
  'memoize',
  'copy',
  'durable',
  'umask',
  'readOnly',
  'temporary',
  'disabled',
  'remotes',
  'refresh',
  'validateKey',
]

/** A disabled cache refuses no write and keeps none. Its calls write among the system's temp files, hence the umask. */
const WHEN_DISABLED = {
  maxSize: undefined,
  limit: undefined,
  memoize: false,
  durable: false,
  umask: 0o077,
  readOnly: false,
  temporary: false,
  remotes: [],
} satisfies Partial<Settings>

function limitOf(maxSize: number | undefined, maxEntrySize: number | undefined): SizeLimit | undefined {
  if (maxEntrySize !== undefined && maxEntrySize <= (maxSize ?? Infinity))
    return { bytes: maxEntrySize, name: 'maxEntrySize' }
  return maxSize === undefined ? undefined : { bytes: maxSize, name: 'maxSize' }
}

function checkMemoize(memoize: Memoize | undefined): Memoize {
  if (memoize == null || memoize === 'fresh' || ['boolean', 'object'].includes(typeof memoize)) return memoize ?? false
  throw badOption('memoize', "true, false or 'fresh'", memoize)
}

function checkRefresh(refresh: CacheOptions['refresh']): Settings['refresh'] {
  if (refresh === 'strict') return refresh
  if (typeof refresh === 'string') throw badOption('refresh', "true, false or 'strict'", refresh)
  return checkFlag(refresh, 'refresh')
}

function keyValidator(rule: CacheOptions['validateKey']): Settings['validateKey'] {
  if (rule == null) return undefined
  // Not `test`, which with the flag `g` starts where it last stopped.
  if (isRegExp(rule)) return key => key.search(rule) >= 0
  if (typeof rule !== 'function') throw badOption('validateKey', 'a RegExp or a function', rule)
  return key => {
    const verdict = rule(key)
    if (isPromise(verdict)) throw badOption("validateKey's answer", 'true or false', verdict)
    return verdict
  }
}

export function settingsOf(options: CacheOptions): Settings {
  if (typeof options !== 'object' || options === null) throw badOption('The options', 'an object', options)
  checkOptionNames(options, OPTIONS, 'openCache')
  const { maxSize } = evictionLimits(options)
  const settings = {
    ttl: optionalDuration(options.ttl, 'ttl') ?? Infinity,
    minTtl: optionalDuration(options.minTtl, 'minTtl') ?? 0,
    maxTtl: optionalDuration(options.maxTtl, 'maxTtl') ?? Infinity,
    maxSize: maxSize === Infinity ? undefined : maxSize,
    limit: limitOf(maxSize, optionalSize(options.maxEntrySize, 'maxEntrySize')),
    algorithm: checkAlgorithm(options.algorithm ?? DEFAULT_ALGORITHM),
    memoize: checkMemoize(options.memoize),
    copy: checkFlag(options.copy ?? true, 'copy'),
    durable: checkFlag(options.durable, 'durable'),
    umask: checkUmask(options.umask),
    readOnly: checkFlag(options.readOnly, 'readOnly'),
    temporary: checkFlag(options.temporary, 'temporary'),
    disabled: checkFlag(options.disabled, 'disabled'),
    remotes: options.remotes ?? [],
    refresh: checkRefresh(options.refresh),
    validateKey: keyValidator(options.validateKey),
  }
  if (settings.minTtl > settings.maxTtl) throw badOption('minTtl', 'no longer than maxTtl', options.minTtl)
  // Not shown, because a URL given in its place may hold credentials.
  if (!Array.isArray(settings.remotes)) throw codedError('EBADOPTION', 'remotes must be a list', { option: 'remotes' })
  if (settings.readOnly && settings.remotes.length > 0) {
    const message =
      'A readOnly cache cannot keep what remotes send. To only read from a remote, set readOnly on that remote'
    throw codedError('EBADOPTION', message, { option: 'readOnly' })
  }
  return settings.disabled ? { ...settings, ...WHEN_DISABLED } : settings
}

/** Milliseconds, or `Infinity`. */
export function ttlFor({ minTtl, maxTtl }: Settings, ttl: Duration | undefined, fallback: number): number {
  return Math.min(Math.max(optionalDuration(ttl, 'ttl') ?? fallback, minTtl), maxTtl)
}

export function defaultFolder(): string {
  const { HASHKEEP_CACHE, LOCALAPPDATA, XDG_CACHE_HOME } = process.env
  if (HASHKEEP_CACHE) return HASHKEEP_CACHE
  if (process.platform === 'win32')
    return join(LOCALAPPDATA || join(homedir(), 'AppData', 'Local'), 'hashkeep', 'Cache')
  if (process.platform === 'darwin') return join(homedir(), 'Library', 'Caches', 'hashkeep')
  return join(XDG_CACHE_HOME && isAbsolute(XDG_CACHE_HOME) ? XDG_CACHE_HOME : join(homedir(), '.cache'), 'hashkeep')
}
