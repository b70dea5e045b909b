// An object is one Redis hash, so that it is replaced, expired, evicted and deleted as a whole:
//
//   head       "<size> <modified> <chunk count> <write id>"
//   data       the bytes of a small object, whose chunk count is 0
//   <id>:<n>   chunk n of a large one. The id keeps a reader from mixing two writes.
//
// Chunks gather under a staging key that expires, and one script renames it into place.
import { hash } from 'node:crypto'
import { codedError, describe } from '../../../base/errors'
import { markDamaged } from '../failures'
import { MINUTE } from '../../../base/units'
import type { StorePutOptions } from '../../store'
import { checkName, checkPrefix } from '../names'
import type { RedisCommand } from './link'

const OBJECT_KEY_START = 'hashkeep:{'
/** How long the chunks of a killed put stay. Each chunk starts the wait again. */
const STAGING_LIFE = 10 * MINUTE
/** What PTTL answers for a key that never expires. */
const FOR_EVER = -1

export interface RedisHead {
  size: number
  modified: number
  chunks: number
  id: string
}

/** A cluster places a key by the text between its first braces, so a name must bring none of its own. */
function escapeBraces(text: string): string {
  return text.replace(/[%{}]/g, encodeURIComponent)
}

export function objectKey(name: string): string {
  return `${OBJECT_KEY_START}${escapeBraces(checkName(name))}}`
}

/** The staging key, which is on the same cluster node as the object. */
export function stagingKey(name: string, id: string): string {
  return `hashkeep:staging:{${escapeBraces(name)}}:${id}`
}

export function nameOfKey(key: string): string {
  return key.slice(OBJECT_KEY_START.length, -1).replace(/%(25|7B|7D)/g, decodeURIComponent)
}

/** `keyPrefix` is the client's own, which ioredis adds to keys but not to patterns. */
export function scanPattern(keyPrefix: string, prefix: string): string {
  return `${(keyPrefix + OBJECT_KEY_START + escapeBraces(checkPrefix(prefix))).replace(/[*?[\]\\]/g, '\\$&')}*}`
}

export function chunkField(id: string, index: number): string {
  return `${id}:${index}`
}

export function parseHead(head: Buffer, name: string): RedisHead {
  const match = /^(\d+) (\d+) (\d+) (\w*)$/.exec(head.toString('latin1'))
  if (!match)
    throw markDamaged(codedError('EREMOTE', `The Redis key of ${describe(name)} does not hold a hashkeep object`))
  return { size: Number(match[1]), modified: Number(match[2]), chunks: Number(match[3]), id: match[4] }
}

/** Sent as a span of time, so that the server's clock need not agree with ours. */
function lifeUntil(expires: number | undefined): number {
  if (expires === undefined || expires > Number.MAX_SAFE_INTEGER) return FOR_EVER
  return Math.max(1, Math.ceil(expires - Date.now()))
}

/** Wraps `write` in the expiry rules. ARGV[1] is the life, and ARGV[2] says whether to keep a longer one. */
const replacing = (write: string) => `
local life = tonumber(ARGV[1])
if ARGV[2] == '1' and life ~= -1 then
  local left = redis.call('pttl', KEYS[1])
  if left == -1 or left > life then life = left end
end
${write}
if life == -1 then redis.call('persist', KEYS[1]) else redis.call('pexpire', KEYS[1], string.format('%.0f', life)) end
return 1`

// Redis checks maxmemory only at a script's first write, so that must be the HSET and not the UNLINK.
const PUT_SMALL = replacing(`redis.call('hset', KEYS[1], 'head', ARGV[3], 'data', ARGV[4])
if redis.call('hlen', KEYS[1]) > 2 then
  redis.call('unlink', KEYS[1])
  redis.call('hset', KEYS[1], 'head', ARGV[3], 'data', ARGV[4])
end`)

const COMMIT = replacing(`if redis.call('hlen', KEYS[2]) ~= tonumber(ARGV[4]) then return 0 end
redis.call('hset', KEYS[2], 'head', ARGV[3])
redis.call('unlink', KEYS[1])
redis.call('rename', KEYS[2], KEYS[1])`)

const STAGE = `redis.call('hset', KEYS[1], ARGV[1], ARGV[2])
return redis.call('pexpire', KEYS[1], ARGV[3])`

const RETAIN = `local left = redis.call('pttl', KEYS[1])
if left == -2 then return 0 end
if ARGV[1] == '-1' then redis.call('persist', KEYS[1])
elseif left ~= -1 and left < tonumber(ARGV[1]) then redis.call('pexpire', KEYS[1], ARGV[1]) end
return 1`

const DELETE_VERSION = `local object = redis.call('hmget', KEYS[1], 'head', 'data')
if redis.sha1hex((object[1] or '') .. (object[2] or '')) ~= ARGV[1] then return 0 end
return redis.call('unlink', KEYS[1])`

/** The head of a small object names no write, so its bytes count too. */
export const versionOf = (head: Buffer | null, data: Buffer | null): string =>
  hash('sha1', Buffer.concat([head, data].filter(part => part !== null)))

/** Answers 0 if the object is missing, or is not that version. */
export const deleteCommand = (key: string, version?: string): RedisCommand =>
  version ? ['eval', DELETE_VERSION, 1, key, version] : ['unlink', key]

function replaceArguments({ size, modified, chunks, id }: RedisHead, options: StorePutOptions): (string | number)[] {
  return [lifeUntil(options.expires), options.keepLonger ? 1 : 0, `${size} ${modified} ${chunks} ${id}`]
}

export function putSmallCommand(key: string, data: Buffer, options: StorePutOptions): RedisCommand {
  const head = { size: data.length, modified: Date.now(), chunks: 0, id: '' }
  return ['eval', PUT_SMALL, 1, key, ...replaceArguments(head, options), data]
}

export function stageCommand(staging: string, field: string, chunk: Buffer): RedisCommand {
  return ['eval', STAGE, 1, staging, field, chunk, STAGING_LIFE]
}

/** Answers 0, and changes nothing, if some chunks expired or were evicted on the way. */
export function commitCommand(key: string, staging: string, head: RedisHead, options: StorePutOptions): RedisCommand {
  return ['eval', COMMIT, 2, key, staging, ...replaceArguments(head, options), head.chunks]
}

/** Answers 0 if the object is missing. */
export function retainCommand(key: string, expires: number | undefined): RedisCommand {
  return ['eval', RETAIN, 1, key, lifeUntil(expires)]
}
