import { sep } from 'node:path'
import { isShardName } from '../content/path'
import type { Access } from '../content/read'
import { unless } from '../errors'
import { listFolder } from '../io/files'
import { FILE_CONCURRENCY, inBatches } from '../io/wait'
import { indexFolder, isBucketFileName, readRecords } from './bucket'
import { recover } from './journal'
import { type IndexRecord, isLive, newestByKey } from './record'

/** A stray file with a folder's name, or the reverse, is not ours. */
async function listShards(folder: string): Promise<string[]> {
  const names = (await unless(['ENOTDIR'], () => listFolder(folder))) ?? []
  return names.filter(isShardName).map(name => folder + sep + name)
}

async function liveRecordsIn(folder: string): Promise<IndexRecord[]> {
  const live = []
  for (const name of (await unless(['ENOTDIR'], () => listFolder(folder))) ?? []) {
    const records =
      isBucketFileName(name) && (await unless(['ENOENT', 'EISDIR'], () => readRecords(folder + sep + name)))
    if (records) live.push(...newestByKey(records).filter(isLive))
  }
  return live
}

/** The live record of every key, a few at a time, read only as fast as they are consumed. */
export async function* listRecords(root: string, access: Access = 'use'): AsyncGenerator<IndexRecord[]> {
  if (access !== 'untouched') await recover(root)
  const index = indexFolder(root)
  for (const shard of (await listFolder(index)).filter(isShardName)) {
    for (const folders of inBatches(await listShards(index + sep + shard), FILE_CONCURRENCY)) {
      yield (await Promise.all(folders.map(liveRecordsIn))).flat()
    }
  }
}
