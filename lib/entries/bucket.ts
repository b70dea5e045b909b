// Where buckets are, and reading them.
import { hash } from 'node:crypto'
import { constants } from 'node:fs'
import { sep } from 'node:path'
import { sharded } from '../content/path'
import { hasCode } from '../errors'
import { withFile } from '../io/descriptors'
import { readAt } from '../io/files'
import { io } from '../io/io'
import { inRoot } from '../io/target'
import { type IndexRecord, decodeRecords, scanRecords } from './record'

export const INDEX_FOLDER = 'index-v5'

/** Holds most buckets whole, and is small enough to come from Node's buffer pool. */
const FIRST_READ_BYTES = 2040
const WINDOW_GROWTH = 8

/** The hex SHA-256 of a key. It names a bucket, and is not to be mixed up with a content digest. */
export type KeyHash = string & { readonly keyHash: unique symbol }

export function hashKey(key: string): KeyHash {
  return hash('sha256', key) as KeyHash
}

export function indexFolder(root: string): string {
  return inRoot(root, INDEX_FOLDER)
}

export function bucketPath(root: string, keyHash: KeyHash): string {
  return indexFolder(root) + sep + sharded(keyHash)
}

/** The bucket's path from the root, with `/`: its name in a remote store or an archive. */
export function bucketName(keyHash: KeyHash): string {
  return `${INDEX_FOLDER}/${sharded(keyHash, '/')}`
}

export function parseBucketName(name: string): KeyHash | undefined {
  return /^index-v5\/([0-9a-f]{2})\/([0-9a-f]{2})\/([0-9a-f]{60})$/.exec(name)?.slice(1).join('') as KeyHash | undefined
}

export function isBucketFileName(name: string): boolean {
  return /^[0-9a-f]{60}$/.test(name)
}

// Shared by reads that complete at once. One that has to wait takes it along, and the next read makes another.
let scratch: Buffer | undefined

/** Passes the whole of a short bucket to `use`, which must not keep it. `undefined` if the bucket is longer. */
async function readIfShort<T>(fd: number, use: (bytes: Buffer) => T): Promise<{ result: T } | undefined> {
  const head = scratch ?? Buffer.allocUnsafe(FIRST_READ_BYTES)
  scratch = undefined
  const reading = io.read(fd, head, 0, head.length, 0)
  const count = typeof reading === 'number' ? reading : await reading
  const short = count < head.length ? { result: use(head.subarray(0, count)) } : undefined
  scratch = head
  return short
}

/** Passes the bucket's bytes to `use`, which must not keep them. Fails with ENOENT if there is no bucket. */
export function withBucketBytes<T>(path: string, use: (bytes: Buffer) => T): Promise<T> {
  return withFile(path, constants.O_RDONLY, async fd => {
    const short = await readIfShort(fd, use)
    return short ? short.result : use(await readAt(fd, 0, (await io.fstat(fd)).size))
  })
}

/** Oldest first. Fails with ENOENT if there is no bucket. */
export function readRecords(path: string): Promise<IndexRecord[]> {
  return withBucketBytes(path, bytes => decodeRecords(bytes).records)
}

function newestIn(bytes: Buffer, key: string): IndexRecord | undefined {
  let newest: IndexRecord | undefined
  scanRecords(bytes, record => record.fields.key === key && Boolean((newest = record)))
  return newest
}

async function newestInFile(fd: number, key: string): Promise<IndexRecord | undefined> {
  const short = await readIfShort(fd, bytes => newestIn(bytes, key))
  if (short) return short.result
  const { size } = await io.fstat(fd)
  for (let window = FIRST_READ_BYTES; ; window *= WINDOW_GROWTH) {
    const start = Math.max(0, size - window)
    const bytes = await readAt(fd, start, size - start)
    // A window starts inside a line, and the line after that may need the length above it. Neither can be trusted.
    const secondBreak = bytes.indexOf('\n', bytes.indexOf('\n') + 1)
    const newest =
      start === 0 ? newestIn(bytes, key) : secondBreak > 0 ? newestIn(bytes.subarray(secondBreak), key) : undefined
    if (newest || start === 0) return newest
  }
}

/** The key's newest record, live or not. Reads from the end, so a long bucket costs what a short one does. */
export async function readNewest(root: string, key: string): Promise<IndexRecord | undefined> {
  try {
    return await withFile(bucketPath(root, hashKey(key)), constants.O_RDONLY, fd => newestInFile(fd, key))
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined
    throw error
  }
}
