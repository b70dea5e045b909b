// Where buckets are, and reading them.
import { hash } from 'node:crypto'
import { constants } from 'node:fs'
import { sep } from 'node:path'
import { type Awaitable, after, unless } from '../base/awaitable'
import { sharded } from '../content/path'
import { withDescriptor, withFile } from '../files/descriptors'
import { readAt } from '../files/files'
import { io } from '../files/io'
import { inRoot } from '../files/writer'
import { type IndexRecord, decodeRecords, scanRecords } from './record'

export const INDEX_FOLDER = 'index-v5'

/** Holds most buckets whole. */
const FIRST_READ_BYTES = 4096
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

/** Fails with ENOENT if there is no bucket. */
export function readBucket(path: string): Awaitable<Buffer> {
  // Node reads text in one native call, which is much quicker than three for bytes.
  return after(
    withDescriptor(() => io.readFile(path, 'utf8')),
    text => Buffer.from(text),
  )
}

/** Oldest first. Fails with ENOENT if there is no bucket. */
export function readRecords(path: string): Awaitable<IndexRecord[]> {
  return after(readBucket(path), bytes => decodeRecords(bytes).records)
}

function newestIn(bytes: Buffer, key: string): IndexRecord | undefined {
  let newest: IndexRecord | undefined
  scanRecords(bytes, record => record.fields.key === key && Boolean((newest = record)))
  return newest
}

async function newestInLongFile(fd: number, key: string): Promise<IndexRecord | undefined> {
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

// Shared by reads that complete at once. One that has to wait takes it along, and the next read makes another.
let scratch: Buffer | undefined

function newestInFile(fd: number, key: string): Awaitable<IndexRecord | undefined> {
  const head = scratch ?? Buffer.allocUnsafeSlow(FIRST_READ_BYTES)
  scratch = undefined
  return after(io.read(fd, head, 0, head.length, 0), count => {
    scratch = head
    return count < head.length ? newestIn(head.subarray(0, count), key) : newestInLongFile(fd, key)
  })
}

/** The key's newest record, live or not. Reads from the end, so a long bucket costs what a short one does. */
export function readNewest(root: string, key: string): Awaitable<IndexRecord | undefined> {
  return unless(['ENOENT'], () =>
    withFile(bucketPath(root, hashKey(key)), constants.O_RDONLY, fd => newestInFile(fd, key)),
  )
}
