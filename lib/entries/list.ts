import { sep } from 'node:path'
import { isShardName } from '../content/path'
import type { Access } from '../content/read'
import { type Awaitable, after, gather, unless } from '../io/awaitable'
import { NO_FILE, NO_FOLDER, listFolder } from '../io/files'
import { FILE_CONCURRENCY, inBatches } from '../io/wait'
import { indexFolder, isBucketFileName, readRecords } from './bucket'
import { recover } from './journal'
import { type IndexRecord, isLive, newestByKey } from './record'

function liveRecordsAt(path: string): Awaitable<IndexRecord[]> {
  return after(
    unless(NO_FILE, () => readRecords(path)),
    (records = []) => newestByKey(records).filter(isLive),
  )
}

function liveRecordsIn(folder: string): Awaitable<IndexRecord[]> {
  return after(listFolder(folder, NO_FOLDER), names =>
    gather(names.filter(isBucketFileName), name => liveRecordsAt(folder + sep + name)),
  )
}

/** The live record of every key, a few at a time, read only as fast as they are consumed. */
export async function* listRecords(root: string, access: Access = 'use'): AsyncGenerator<IndexRecord[]> {
  if (access !== 'untouched') await recover(root)
  const index = indexFolder(root)
  for (const shard of (await listFolder(index)).filter(isShardName)) {
    const folder = index + sep + shard
    for (const names of inBatches((await listFolder(folder, NO_FOLDER)).filter(isShardName), FILE_CONCURRENCY)) {
      yield gather(names, name => liveRecordsIn(folder + sep + name))
    }
  }
}
