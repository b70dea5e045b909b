// The store for S3 and compatible servers, with its multipart upload.
import type { IncomingMessage } from 'node:http'
import type { Readable } from 'node:stream'
import type { CompletedPart, DeleteObjectsOutput } from '@aws-sdk/client-s3'
import { forEach, inBatches, writeBehind } from '../../../base/concurrency'
import { codedError, describe } from '../../../base/errors'
import { SECOND, formatSize } from '../../../base/units'
import { isTransient, statusOf } from '../../../net/failures'
import { responseBody } from '../../../net/http'
import type { ByteStream, Store, StoreCallOptions, StorePutOptions } from '../../store'
import { blocks, checkedBody } from '../bytes'
import { doubtfulListing } from '../failures'
import { checkName, checkPrefix, isName } from '../names'
import { contentMd5, S3Connection } from './connection'
import { classifyRefusal, statusOfCode } from './failures'
import { type S3StoreOptions, s3Settings } from './options'

/** S3's limit for one DeleteObjects request. */
const DELETE_BATCH = 1000
const SINGLE_DELETES_UNDER_WAY = 32
const PRECONDITION_FAILED = 412
/** Marks a version as one of Google's generations. Any other is an ETag. */
const GENERATION = 'generation '

type RawRequest = { body: string } & Record<'headers' | 'query', Record<string, string>>

/** The arguments that add a middleware, which changes a request before it is signed. */
const changing = (change: (request: RawRequest) => unknown) =>
  [
    <Args extends { request: unknown }, Result>(next: (args: Args) => Result) =>
      (args: Args) => (change(args.request as RawRequest), next(args)),
    { step: 'build' },
  ] as const

/** Whether the server answered, and would answer the same again. */
const isRefusal = (error: unknown): boolean => statusOf(error) !== undefined && !isTransient(error)

/** A missing bucket is also a 404, but it is a mistake to report and not a miss. */
function missingAsUndefined(error: unknown): undefined {
  const { status, reason } = error as { status?: number; reason?: string }
  if (status === 404 && reason !== 'NoSuchBucket') return undefined
  throw error
}

/** A bucket of S3 or of a compatible server. Needs `@aws-sdk/client-s3`. Ignores expiry. */
export function s3Store(options: S3StoreOptions): Store {
  const { label, folder, partSize } = s3Settings(options)
  const connection = new S3Connection(label, options)
  const Bucket = options.bucket
  const locate = (name: string) => ({ Bucket, Key: folder + checkName(name) })

  let hasBatchDelete = true
  let hasSeenVersion = false

  async function deleteOne(Key: string, { signal, seen }: StoreCallOptions = {}): Promise<void> {
    const version = seen?.versions.get(Key)
    const generation = version?.startsWith(GENERATION) ? version.slice(GENERATION.length) : undefined
    try {
      const answer = await connection.send(signal, sdk => {
        const command = new sdk.DeleteObjectCommand({ Bucket, Key, IfMatch: generation ? undefined : version })
        // Google refuses its own header for a condition beside the SDK's signature, but can delete one generation.
        if (generation) command.middlewareStack.add(...changing(({ query }) => (query.generation = generation)))
        return command
      })
      hasSeenVersion ||= answer.DeleteMarker === true
    } catch (error) {
      if (!seen || !version) return missingAsUndefined(error)
      if (statusOf(error) === PRECONDITION_FAILED || statusOf(error) === 404) seen.hasChanged = true
      // The server has no conditional deletes.
      else if (isRefusal(error)) await deleteOne(Key, { signal })
      else throw error
    }
  }

  function requestBatchDelete(keys: string[], signal?: AbortSignal): Promise<DeleteObjectsOutput> {
    return connection.send(signal, sdk => {
      const command = new sdk.DeleteObjectsCommand({
        Bucket,
        Delete: { Objects: keys.map(Key => ({ Key })), Quiet: true },
      })
      // The SDK sends a CRC32 here, and servers that predate those insist on Content-MD5.
      command.middlewareStack.add(...changing(({ headers, body }) => (headers['content-md5'] = contentMd5(body))))
      return command
    })
  }

  async function deleteBatch(keys: string[], signal?: AbortSignal): Promise<void> {
    // Google Cloud Storage may lack DeleteObjects, and other servers refuse its checksum, each with a code of its own.
    const answer =
      hasBatchDelete &&
      (await requestBatchDelete(keys, signal).catch((error: unknown) => {
        if (!isRefusal(error)) throw error
      }))
    if (!answer) {
      await forEach(keys, SINGLE_DELETES_UNDER_WAY, key => deleteOne(key, { signal }))
      hasBatchDelete = false
      return
    }
    // The request succeeds even if every deletion in it failed.
    const failures = (answer.Errors ?? []).filter(({ Code }) => Code !== 'NoSuchKey')
    if (failures.length === 0) return
    const [{ Key, Code = '' }] = failures
    const message = `${label}: could not delete ${failures.length} of ${keys.length} objects; ${describe(Key)}: ${Code}`
    throw classifyRefusal(codedError('EREMOTE', message, { reason: Code, status: statusOfCode(Code) }), Code)
  }

  async function keepsDeleted({ signal }: StoreCallOptions = {}): Promise<boolean> {
    try {
      const { Status } = await connection.send(signal, sdk => new sdk.GetBucketVersioningCommand({ Bucket }))
      // Suspending keeps the versions that were made before.
      return Status === 'Enabled' || Status === 'Suspended'
    } catch (error) {
      if (!isRefusal(error)) throw error
      // Asking takes a permission of its own, which few keys for a cache have.
      return hasSeenVersion
    }
  }

  return {
    label,
    keepsDeleted,

    async get(name, { signal, seen } = {}) {
      const location = locate(name)
      const object = await connection.send(signal, sdk => new sdk.GetObjectCommand(location)).catch(missingAsUndefined)
      const generation = (object?.Body as IncomingMessage | undefined)?.headers?.['x-goog-generation']
      if (object?.ETag) seen?.versions.set(location.Key, generation ? GENERATION + String(generation) : object.ETag)
      hasSeenVersion ||= (object?.VersionId ?? 'null') !== 'null'
      return object && responseBody(object.Body as Readable, `${describe(name)} in ${label}`, signal)
    },

    async put(name, body, putOptions) {
      await upload(connection, locate(name), body, { ...putOptions, partSize })
    },

    async has(name, { signal } = {}) {
      const location = locate(name)
      const object = await connection.send(signal, sdk => new sdk.HeadObjectCommand(location)).catch(missingAsUndefined)
      return object !== undefined
    },

    delete: async (name, callOptions) => deleteOne(locate(name).Key, callOptions),

    async deleteMany(names, { signal, seen } = {}) {
      const keys = names.map(name => locate(name).Key)
      // Fewer servers heed a condition in a batch.
      if (seen) return forEach(keys, SINGLE_DELETES_UNDER_WAY, key => deleteOne(key, { signal, seen }))
      for (const batch of inBatches(keys, DELETE_BATCH)) await deleteBatch(batch, signal)
    },

    async *list(prefix, { signal, certain } = {}) {
      const Prefix = folder + checkPrefix(prefix)
      let ContinuationToken: string | undefined
      do {
        const query = { Bucket, Prefix, ContinuationToken }
        const page = await connection.send(signal, sdk => new sdk.ListObjectsV2Command(query))
        for (const { Key, Size, LastModified } of page.Contents ?? []) {
          const name = Key?.slice(folder.length)
          // Consoles mark folders with empty objects whose key ends in a slash.
          if (isName(name)) yield { name, size: Size, modified: LastModified?.getTime() }
        }
        ContinuationToken = page.NextContinuationToken
        if (page.IsTruncated && !ContinuationToken) {
          throw codedError('EREMOTE', `${label} cut a listing short and gave no token to continue it`)
        }
        const count = page.Contents?.length ?? 0
        if (certain && (page.IsTruncated === undefined || (page.KeyCount ?? count) !== count))
          throw doubtfulListing(label, 'a page lacks keys that it counts, or does not say whether it is the last')
      } while (ContinuationToken)
    },

    close: () => connection.close(),
  }
}

/** S3's limit for one upload. */
const MOST_PARTS = 10_000
const PARTS_UNDER_WAY = 4
/** Clearing up cannot use the caller's signal, which may be why the upload failed. */
const CLEAN_UP_LIMIT = 5 * SECOND

/**
 * Sends a body shorter than a part in one request, and any other as a multipart upload.
 * Nothing is committed until the body has ended well.
 */
async function upload(
  connection: S3Connection,
  location: { Bucket: string; Key: string },
  body: Uint8Array | ByteStream,
  options: StorePutOptions & { partSize: number },
): Promise<void> {
  const { signal } = options
  const checked = checkedBody(body, options)
  const size = checked instanceof Uint8Array ? checked.length : options.size
  // The parts of one upload are all of one size, which R2 demands.
  const partSize = Math.max(options.partSize, Math.ceil((size ?? 0) / MOST_PARTS))
  const parts: CompletedPart[] = []
  let started: Promise<{ UploadId?: string }> | undefined

  async function send(Body: Buffer, index: number): Promise<void> {
    if (index === 0 && Body.length < partSize) {
      await connection.sendBody(Body, signal, (sdk, payload) => new sdk.PutObjectCommand({ ...location, ...payload }))
      return
    }
    if (Body.length === 0) return
    if (index >= MOST_PARTS) {
      const most = formatSize(partSize * MOST_PARTS)
      throw codedError('ETOOLARGE', `${describe(location.Key)} is over ${most}: give its size, or raise partSize`)
    }
    started ??= connection.send(signal, sdk => new sdk.CreateMultipartUploadCommand(location))
    const part = { ...location, UploadId: (await started).UploadId, PartNumber: index + 1 }
    const { ETag } = await connection.sendBody(
      Body,
      signal,
      (sdk, payload) => new sdk.UploadPartCommand({ ...part, ...payload }),
    )
    parts[index] = { PartNumber: part.PartNumber, ETag }
  }

  function dropParts({ UploadId }: { UploadId?: string }): Promise<unknown> {
    const unfinished = { ...location, UploadId }
    return connection.send(AbortSignal.timeout(CLEAN_UP_LIMIT), sdk => new sdk.AbortMultipartUploadCommand(unfinished))
  }

  try {
    await writeBehind(blocks(checked, partSize), PARTS_UNDER_WAY, send)
    if (!started) return
    const whole = { ...location, UploadId: (await started).UploadId, MultipartUpload: { Parts: parts } }
    await connection.send(signal, sdk => new sdk.CompleteMultipartUploadCommand(whole))
  } catch (error) {
    if (!started) throw error
    // The first failure is the one to report. Parts that cannot be dropped are left to the bucket's lifecycle rule.
    const dropped = started.then(dropParts).catch(() => {})
    connection.finishBeforeClose(dropped)
    if (!signal?.aborted) await dropped
    throw error
  }
}
