import { sep } from 'node:path'
import { type Awaitable, after, gather, unless } from '../base/awaitable'
import { FILE_CONCURRENCY, inBatches, readAhead } from '../base/concurrency'
import { isShardName } from '../content/path'
import type { Access } from '../content/read'
import { NO_FILE, NO_FOLDER, listFolder } from '../files/files'
import { pooledIo } from '../files/io'
import { indexFolder, isBucketFileName } from './bucket'
import { readRecords } from './bucket-file'
import { recover } from './journal'
import { type IndexRecord, isLive, newestByKey } from './record'

const SHARDS_UNDER_WAY = 2

function liveRecordsAt(path: string): Awaitable<IndexRecord[]> {
  return after(
    unless(NO_FILE, () => readRecords(path)),
    (records = []) => newestByKey(records).filter(isLive),
  )
}

interface Leaf {
  folder: string
  names: string[]
}

/** On the pool: listing a folder takes as long as reading a bucket, and so another core does half the work. */
async function listLeaves(shard: string): Promise<Leaf[]> {
  const leaves = (await listFolder(shard, NO_FOLDER)).filter(isShardName).map(name => shard + sep + name)
  return gather(leaves, folder => after(listFolder(folder, NO_FOLDER, pooledIo), names => [{ folder, names }]))
}

/** The live record of every key, a few at a time, read only as fast as they are consumed. */
export async function* listRecords(root: string, access: Access = 'use'): AsyncGenerator<IndexRecord[]> {
  if (access !== 'untouched') await recover(root)
  const index = indexFolder(root)
  const shards = (await listFolder(index)).filter(isShardName)
  for await (const leaves of readAhead(shards.length, SHARDS_UNDER_WAY, at => listLeaves(index + sep + shards[at]))) {
    const buckets = leaves.flatMap(({ folder, names }) =>
      names.filter(isBucketFileName).map(name => folder + sep + name),
    )
    for (const batch of inBatches(buckets, FILE_CONCURRENCY)) yield gather(batch, liveRecordsAt)
  }
}
