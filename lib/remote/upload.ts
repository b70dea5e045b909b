// Sending one entry to a remote: its content first, then its record.
import { forEach } from '../base/concurrency'
import { MINUTE, MiB, SECOND } from '../base/units'
import type { Digest } from '../content/digest'
import { blobName } from '../content/path'
import { blobChunks, openBlob } from '../content/read'
import { bucketName, hashKey } from '../entries/bucket'
import { contentOf } from '../entries/manifest'
import { type IndexRecord, encodeRecords } from '../entries/record'
import { statusOf } from '../net/retry'
import { REMOTE_CONCURRENCY, keepBlobs } from './objects'
import type { Remote } from './remote'

/** Content outlives its record by this much, so that a reader who has just got the record still finds it. */
const CONTENT_OUTLIVES_MS = MINUTE
/** A store takes in this much and then sends it with no sign of progress. It gets time to do so at a slow rate. */
const BUFFERED_BYTES = 32 * MiB
const SLOW_BYTES_PER_MS = MiB / 2 / SECOND
/** Our server's answer to a record whose content it does not have. */
const CONFLICT = 409

async function sendBlob(
  remote: Remote,
  root: string,
  digest: Digest,
  expires: number | undefined,
  signal?: AbortSignal,
): Promise<void> {
  const name = blobName(digest)
  // Opened outside the call, so that damage here is not held against the remote.
  const first = await openBlob(root, [digest], 'inspect')
  await first.file?.close()
  const { size } = first
  await remote
    .call(
      async attempt => {
        const body = first.bytes ?? attempt.watch(blobChunks(first))
        await remote.store.put(name, body, { size, expires, keepLonger: true, signal: attempt.signal })
      },
      { signal, patience: Math.min(size, BUFFERED_BYTES) / SLOW_BYTES_PER_MS },
    )
    .finally(() => first.file?.close())
  remote.stats.bytesWritten += size
  remote.suspect.delete(name)
}

/** The content must stay in the local cache meanwhile. Content that the remote has is skipped. */
export async function upload(remote: Remote, root: string, record: IndexRecord, signal?: AbortSignal): Promise<void> {
  const { key, expires } = record.fields
  const contentExpires = expires === undefined ? undefined : expires + CONTENT_OUTLIVES_MS
  const content = await contentOf(root, record)
  const bytes = encodeRecords([record])
  const send = async (digests: Digest[]): Promise<void> => {
    await forEach(digests, REMOTE_CONCURRENCY, digest => sendBlob(remote, root, digest, contentExpires, signal))
    await remote.call(
      attempt =>
        remote.store.put(bucketName(hashKey(key)), bytes, { size: bytes.length, expires, signal: attempt.signal }),
      { signal },
    )
  }
  const present = await keepBlobs(remote, content, contentExpires, signal)
  try {
    await send(content.filter((digest, index) => !present[index] || remote.suspect.has(blobName(digest))))
  } catch (error) {
    // The server collected something that it had a moment ago.
    if (statusOf(error) !== CONFLICT) throw error
    await send(content)
  }
  remote.stats.puts++
  remote.stats.bytesWritten += bytes.length
}
