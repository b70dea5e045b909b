// Requests for `index-v5/…`. Clients see only the live records of their channel, and what they send is appended.
import { unless } from '../base/awaitable'
import { checkLimit } from '../content/checks'
import { withPins } from '../content/pins'
import { type KeyHash, bucketPath, hashKey } from '../entries/bucket'
import { readRecords } from '../entries/bucket-file'
import {
  type IndexRecord,
  MAX_RECORD_BYTES,
  checkKey,
  decodeRecords,
  encodeRecords,
  isLive,
  newestByKey,
  tombstone,
} from '../entries/record'
import { addRecord, presentContent } from '../entries/write'
import { collect } from '../streams/source'
import type { ContentRoutes } from './content'
import { type Exchange, Refusal, bodyOf, need, notFound, startBody } from './exchange'

export function isVisible({ rights }: Exchange, record: IndexRecord): boolean {
  return isLive(record) && record.fields.key.startsWith(rights.prefix)
}

async function visibleRecords(exchange: Exchange, keyHash: KeyHash): Promise<IndexRecord[]> {
  const records = await unless(['ENOENT'], () => readRecords(bucketPath(exchange.shared.root, keyHash)))
  return newestByKey(records ?? []).filter(record => isVisible(exchange, record))
}

async function putBucket(exchange: Exchange, keyHash: KeyHash, content: ContentRoutes): Promise<void> {
  const { shared, rights } = exchange
  const bytes = await collect(bodyOf(exchange), MAX_RECORD_BYTES, 'The record')
  checkLimit(bytes.length, rights.limit)
  const { records, damaged } = decodeRecords(bytes)
  if (damaged || records.length === 0 || records.some(({ fields }) => hashKey(checkKey(fields.key)) !== keyHash)) {
    throw new Refusal(400, 'The body must be valid records of the key that this name stands for')
  }
  if (records.some(({ fields }) => !fields.key.startsWith(rights.prefix)))
    throw new Refusal(403, 'That key is outside this channel')
  for (const record of newestByKey(records)) {
    await shared.write(writer =>
      withPins(writer, async pins => {
        const needed = isLive(record) ? await presentContent(shared.root, record, pins) : []
        if (!needed) throw new Refusal(409, 'Upload the content before its record')
        await shared.announce(await addRecord(writer, record), pins)
        const packs = isLive(record) ? await content.packs.packsOf(record) : []
        await content.release([...needed, ...packs.map(({ digest }) => digest)])
      }),
    )
  }
}

export async function handleBucket(exchange: Exchange, keyHash: KeyHash, content: ContentRoutes): Promise<void> {
  const { shared, request, response } = exchange
  const isRead = request.method === 'GET' || request.method === 'HEAD'
  need(exchange, isRead ? 'read' : 'write')
  if (request.method === 'PUT') {
    await putBucket(exchange, keyHash, content)
    return void response.writeHead(204).end()
  }
  const records = await visibleRecords(exchange, keyHash)
  if (!isRead) {
    for (const { fields } of records)
      await shared.write(async writer => shared.announce(await addRecord(writer, tombstone(fields.key))))
    return void response.writeHead(204).end()
  }
  if (records.length === 0) throw notFound()
  for (const record of records) content.packs.remember(record)
  const bytes = encodeRecords(records)
  const { start, end } = startBody(exchange, bytes.length)
  response.end(bytes.subarray(start, end))
}
