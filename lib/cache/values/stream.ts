import { badOption, checkCount } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import { OutputStream } from '../../base/streams/output-stream'
import { blobChunks, isDamageIn, type OpenBlob } from '../../core/content/read'
import { NotFoundError, type OpenEntry } from '../../disk/disk'
import { isHashUrl, refuseMistypedUrl } from '../../folders/trees/hash-url'
import { openValue } from '../../folders/trees/value'
import { announceRecord, type EntryEvents, type EntryStream } from '../../format/entry'
import { type Call, runCall } from '../calls/call'
import { openUrl } from '../folders/urls'
import type { Keyspace } from '../keyspace'
import type { SharedState } from '../shared-state'
import { count, lookUp, readLocal } from './lookup'

export interface StreamOptions extends LongCallOptions {
  /** The first byte. Default: 0. */
  start?: number
  /** The byte after the last; beyond the end means the end. Default: the end. */
  end?: number
  /** False reads only the range of a large value, and so cannot check it. True costs reading the whole value. Default: true. */
  verify?: boolean
}

function checkRange({ start = 0, end = Infinity }: StreamOptions): void {
  checkCount(start, 'start')
  if (end !== Infinity && checkCount(end, 'end') < start)
    throw badOption('end', `at least start, which is ${start}`, end)
}

async function* checkedChunks(
  shared: SharedState,
  key: string,
  blob: OpenBlob,
  options: StreamOptions,
): AsyncGenerator<Buffer> {
  const advance = track(options, 'reading', 'bytes', rangeSize(blob, options))
  try {
    for await (const chunk of blobChunks(blob, options)) {
      advance(chunk.length)
      yield chunk
    }
  } catch (error) {
    if (isDamageIn(shared.root, error)) shared.events.emit('corrupt', { key, error: error as Error })
    throw error
  }
}

const rangeSize = ({ size }: OpenBlob, { start = 0, end = size }: StreamOptions): number =>
  Math.max(0, Math.min(end, size) - start)

export function openKey(shared: SharedState, key: string): Promise<OpenEntry | undefined> {
  return readLocal(shared, key, async record => {
    const blob = await openValue(shared.root, record, shared.access)
    return blob && { record, blob }
  })
}

/** The call ends once the value is open, since an open file no longer depends on the key. */
export function stream(keyspace: Keyspace, key: string, given?: StreamOptions): EntryStream {
  const open = async (call: Call<StreamOptions>): Promise<[OpenEntry, AsyncGenerator<Buffer>]> => {
    const { shared, options } = call
    const opened = isHashUrl(key)
      ? await openUrl(call, key)
      : await lookUp(shared, call.key, fullKey => openKey(shared, fullKey), options.signal)
    if (!opened) refuseMistypedUrl(key)
    // Events name a hash URL as it was given.
    const fullKey = keyspace.prefix + key
    count(shared, fullKey, opened && rangeSize(opened.blob, options))
    if (!opened) throw new NotFoundError(shared.root, key)
    return [opened, checkedChunks(shared, fullKey, opened.blob, options)]
  }
  return new OutputStream<Buffer, EntryEvents>(
    async outlet => {
      const [{ blob, record }, chunks] = await runCall(keyspace, 'stream', key, given, open, call =>
        checkRange(call.options),
      )
      outlet.onClose(() => blob.file?.close())
      announceRecord(outlet, record)
      return chunks
    },
    { signal: given?.signal },
  )
}
