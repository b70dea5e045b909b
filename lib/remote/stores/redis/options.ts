import { badOption, codedError } from '../../../base/errors'
import { KiB, MiB, type Size, parseSize } from '../../../base/units'
import { checkOptions, checkSizeRange } from '../failures'
import { badUrl, booleanParameter, decodePart, parseServerUrl } from '../urls'

/** A `Redis` or `Cluster` of `ioredis`. */
export interface RedisClientLike {
  callBuffer(command: string, ...args: (string | Buffer | number)[]): Promise<unknown>
}

/** Give either `url` or `client`. */
export interface RedisStoreOptions {
  /** `redis[s]://[user:password@]host[:port][/db][?cluster=true]`. Default: none. */
  url?: string | URL
  /** Used as it is configured, and never closed. Default: one of our own, for `url`. */
  client?: RedisClientLike
  /** Large objects travel in pieces of this size, from 1 KiB to 64 MiB, four at a time. Default: 1 MiB. */
  chunkSize?: Size
}

export interface RedisAddress {
  host: string
  port: number
  db: number
  username?: string
  password?: string
  tls: boolean
  cluster: boolean
}

export interface RedisSettings {
  label: string
  server: RedisAddress | RedisClientLike
  chunkSize: number
}

export function redisSettings(options: RedisStoreOptions): RedisSettings {
  checkOptions(options, ['url', 'client', 'chunkSize'], 'redisStore')
  const { url, client } = options
  const chunkSize = checkSizeRange('chunkSize', parseSize(options.chunkSize ?? MiB, 'chunkSize'), KiB, 64 * MiB)
  if (url !== undefined && client === undefined) return { ...parseRedisUrl(url), chunkSize }
  if (url !== undefined || client === undefined) throw codedError('EBADOPTION', 'redisStore takes either url or client')
  if (typeof client?.callBuffer !== 'function') throw badOption('client', 'an ioredis client', typeof client)
  return { label: 'redis', server: client, chunkSize }
}

function parseRedisUrl(text: string | URL): { label: string; server: RedisAddress } {
  const url = parseServerUrl(text, ['redis:', 'rediss:'], ['cluster'])
  if (!/^\/?\d*$/.test(url.pathname)) throw badUrl('its path must be a database number')
  if (url.username && !url.password)
    throw badUrl('it has a user but no password; a lone password is written :password@')
  const server = {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || 6379),
    db: Number(url.pathname.slice(1)),
    username: decodePart(url.username) || undefined,
    password: decodePart(url.password) || undefined,
    tls: url.protocol === 'rediss:',
    cluster: booleanParameter(url, 'cluster') ?? false,
  }
  if (server.cluster && server.db !== 0) throw badUrl('a cluster has only database 0')
  return { label: `${url.protocol}//${url.hostname}:${server.port}${server.db ? `/${server.db}` : ''}`, server }
}
