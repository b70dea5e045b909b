import type { CompletedPart } from '@aws-sdk/client-s3'
import { writeBehind } from '../../../base/concurrency'
import { codedError, describe } from '../../../base/errors'
import { SECOND, formatSize } from '../../../base/units'
import type { ByteStream, StorePutOptions } from '../../store'
import { blocks, checkedBody } from '../bytes'
import type { S3Connection } from './connection'

/** S3's limit for one upload. */
const MOST_PARTS = 10_000
const PARTS_UNDER_WAY = 4
/** Clearing up cannot use the caller's signal, which may be why the upload failed. */
const CLEAN_UP_LIMIT = 5 * SECOND

interface Location {
  Bucket: string
  Key: string
}

/**
 * Sends a body shorter than a part in one request, and any other as a multipart upload.
 * Nothing is committed until the body has ended well.
 * @internal
 */
export async function upload(
  connection: S3Connection,
  location: Location,
  body: Uint8Array | ByteStream,
  options: StorePutOptions & { partSize: number },
): Promise<void> {
  const { signal } = options
  const checked = checkedBody(body, options)
  const size = checked instanceof Uint8Array ? checked.length : options.size
  // The parts of one upload are all of one size, which R2 demands.
  const partSize = Math.max(options.partSize, Math.ceil((size ?? 0) / MOST_PARTS))
  const parts: CompletedPart[] = []
  let started: Promise<string | undefined> | undefined

  async function send(Body: Buffer, index: number): Promise<void> {
    if (index === 0 && Body.length < partSize) {
      await connection.run(signal, (s3, sdk, call) => s3.send(new sdk.PutObjectCommand({ ...location, Body }), call))
      return
    }
    if (Body.length === 0) return
    if (index >= MOST_PARTS) {
      const most = formatSize(partSize * MOST_PARTS)
      throw codedError('ETOOLARGE', `${describe(location.Key)} is over ${most}: give its size, or raise partSize`)
    }
    started ??= connection.run(signal, async (s3, sdk, call) => {
      return (await s3.send(new sdk.CreateMultipartUploadCommand(location), call)).UploadId
    })
    const part = { ...location, UploadId: await started, PartNumber: index + 1, Body }
    const { ETag } = await connection.run(signal, (s3, sdk, call) => s3.send(new sdk.UploadPartCommand(part), call))
    parts[index] = { PartNumber: part.PartNumber, ETag }
  }

  try {
    await writeBehind(blocks(checked, partSize), PARTS_UNDER_WAY, send)
    if (!started) return
    const whole = { ...location, UploadId: await started, MultipartUpload: { Parts: parts } }
    await connection.run(signal, (s3, sdk, call) => s3.send(new sdk.CompleteMultipartUploadCommand(whole), call))
  } catch (error) {
    if (!started) throw error
    // The first failure is the one to report. Parts that cannot be dropped are left to the bucket's lifecycle rule.
    const dropped = started.then(UploadId => dropParts(connection, { ...location, UploadId })).catch(() => {})
    connection.finishBeforeClose(dropped)
    if (!signal?.aborted) await dropped
    throw error
  }
}

function dropParts(
  connection: S3Connection,
  unfinished: Location & { UploadId: string | undefined },
): Promise<unknown> {
  return connection.run(AbortSignal.timeout(CLEAN_UP_LIMIT), (s3, sdk, call) =>
    s3.send(new sdk.AbortMultipartUploadCommand(unfinished), call),
  )
}
