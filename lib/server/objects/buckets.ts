// Requests for `index-v5/…`. Clients see only the live records that their channel may, and what they send is appended.
import { collect } from '../../base/streams/source'
import { cancelLoadsMatching } from '../../disk/tickets'
import { checkLimit } from '../../format/digest'
import { bucketName, hashKey, type KeyHash } from '../../format/layout'
import { checkKey, decodeRecords, encodeRecords, type IndexRecord, isLive, MAX_RECORD_BYTES } from '../../format/record'
import { answersOf, isCopyable, newestWithVariants } from '../../format/variants'
import { CHUNK_BYTES } from '../../fs/long-file'
import { readBuckets } from '../../remote/objects'
import { isDamagedObject } from '../../remote/stores/failures'
import { isDeleteMark } from '../../remote/transfer/delete-marks'
import { addAuthorized, addAuthorizedVariants, authorizeWrite, removeKey, visibleAnswers } from '../access'
import { sendMade } from '../download'
import { bodyOf, type Exchange, HttpError, isInspection, notFound, requireRight, startBody } from '../exchange'
import { withServerTtl } from '../lifetime'
import { PendingUploads } from './pending-uploads'
import { writeUsingContent } from './recent-uses'

async function newestIn({ shared }: Exchange, keyHash: KeyHash): Promise<IndexRecord[]> {
  return newestWithVariants(await shared.history(keyHash))
}

/** The keys of this name. The cache's remotes are asked too, so that several servers can stand in front of one. */
async function keysOf(exchange: Exchange, keyHash: KeyHash, local: IndexRecord[]): Promise<string[]> {
  let records = local
  for (const remote of exchange.shared.tiers?.readable ?? []) {
    if (records.length > 0) break
    const [outcome] = await readBuckets(remote, [bucketName(keyHash)])
    // A delete would be lost, and a client that checks before it changes the key would be misled.
    if (
      outcome?.error &&
      !isDamagedObject(outcome.error) &&
      (exchange.request.method === 'DELETE' || isInspection(exchange.request))
    )
      throw new HttpError(503, 'The remote behind this server does not answer')
    records = outcome?.value ?? []
  }
  return records.map(({ fields }) => fields.key).filter(key => key.startsWith(exchange.rights.prefix))
}

async function encodedAnswers(exchange: Exchange, keyHash: KeyHash): Promise<Buffer | undefined> {
  const records = (await newestIn(exchange, keyHash)).flatMap(record => visibleAnswers(exchange, record))
  return records.length > 0 ? encodeRecords(records) : undefined
}

async function putBucket(exchange: Exchange, keyHash: KeyHash, uploads: PendingUploads): Promise<void> {
  const { shared, rights, request } = exchange
  const length = Number(request.headers['content-length'] ?? 0)
  for (const limit of [rights.limit, { bytes: MAX_RECORD_BYTES, name: 'the limit for a record' }])
    checkLimit(length, limit)
  const bytes = await collect(bodyOf(exchange), MAX_RECORD_BYTES, 'The record')
  checkLimit(bytes.length, rights.limit)
  const { records, damaged } = decodeRecords(bytes)
  if (damaged || records.length === 0 || records.some(({ fields }) => hashKey(checkKey(fields.key)) !== keyHash)) {
    throw new HttpError(400, 'The body must be valid records of the key that this name stands for')
  }
  for (const record of newestWithVariants(records).map(each => withServerTtl(shared.settings, each))) {
    const check = await authorizeWrite(exchange, record)
    await writeUsingContent(shared, async (write, noteUse) => {
      const taken = []
      for (const answer of answersOf(record).filter(isLive)) taken.push(await uploads.claim(write, answer, noteUse))
      const isMark = isDeleteMark(record)
      await addAuthorized(exchange, write, { record, keepsTime: true, isLocal: isMark, isQuiet: isMark }, check)
      if (record.variants) await addAuthorizedVariants(exchange, write, record)
      await uploads.release(taken.flat())
    })
  }
}

export async function handleBucket(exchange: Exchange, keyHash: KeyHash, uploads: PendingUploads): Promise<void> {
  const { shared, request, response } = exchange
  const isRead = request.method === 'GET' || request.method === 'HEAD'
  requireRight(exchange, isRead ? 'read' : 'write')
  if (request.method === 'PUT') {
    await putBucket(exchange, keyHash, uploads)
    return void response.writeHead(204).end()
  }
  let newest = await newestIn(exchange, keyHash)
  if (!isRead) {
    // A key that is still being loaded has no record to tell its name.
    await cancelLoadsMatching(shared.root, key => hashKey(key) === keyHash && key.startsWith(exchange.rights.prefix))
    const keys = await keysOf(exchange, keyHash, newest)
    for (const key of keys) if (shared.tiers || newest.some(isCopyable)) await removeKey(exchange, key)
    return void response.writeHead(204).end()
  }
  if (shared.tiers && (shared.settings.refresh || isInspection(request) || !newest.some(isLive))) {
    await shared.tiers.pull(await keysOf(exchange, keyHash, newest), 'refresh')
    newest = await newestIn(exchange, keyHash)
  }
  const records = newest.flatMap(record => (isDeleteMark(record) ? record : visibleAnswers(exchange, record)))
  if (records.length === 0) throw notFound()
  for (const record of records) uploads.packs.remember(record)
  const bytes = encodeRecords(records)
  if (bytes.length > CHUNK_BYTES) return sendMade(exchange, () => encodedAnswers(exchange, keyHash))
  const { start, end } = startBody(exchange, bytes.length)
  response.end(bytes.subarray(start, end))
}
