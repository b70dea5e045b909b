import { type EntryEvents, type EntryStream, announceRecord } from '../../api/get-stream'
import { badOption, checkCount } from '../../base/errors'
import { type LongCallOptions, track } from '../../base/progress'
import { type OpenBlob, blobChunks, isDamageIn, openBlob } from '../../content/read'
import { NotFoundError } from '../../entries/not-found'
import type { OpenEntry } from '../../entries/read'
import { outputStream } from '../../streams/streams'
import { looksLikeHashUrl } from '../../trees/hash-url'
import type { Core, View } from '../keyspace'
import { count, lookUp, readLocal } from './lookup'

export interface StreamOptions extends LongCallOptions {
  /** The first byte. Default: 0. */
  start?: number
  /** The byte after the last; beyond the end means the end. Default: the end. */
  end?: number
  /** False reads only the range of a large value, and so cannot check it. Default: true. */
  verify?: boolean
}

function checkRange({ start = 0, end = Infinity }: StreamOptions): void {
  checkCount(start, 'start')
  if (end !== Infinity && checkCount(end, 'end') < start)
    throw badOption('end', `at least start, which is ${start}`, end)
}

async function* checkedChunks(core: Core, key: string, blob: OpenBlob, options: StreamOptions): AsyncGenerator<Buffer> {
  const advance = track(options, 'reading', 'bytes', rangeSize(blob, options))
  try {
    for await (const chunk of blobChunks(blob, options)) {
      advance(chunk.length)
      yield chunk
    }
  } catch (error) {
    if (isDamageIn(core.root, error)) core.events.emit('corrupt', { key, error: error as Error })
    throw error
  }
}

const rangeSize = ({ size }: OpenBlob, { start = 0, end = size }: StreamOptions): number =>
  Math.max(0, Math.min(end, size) - start)

function openKey(core: Core, key: string): Promise<OpenEntry | undefined> {
  return readLocal(core, key, async record => ({
    record,
    blob: await openBlob(core.root, record.digests, core.access),
  }))
}

export function stream(view: View, key: string, options: StreamOptions = {}): EntryStream {
  const { core } = view
  const { signal } = options
  return outputStream<Buffer, EntryEvents>(
    async outlet => {
      const fullKey = view.fullKey(key)
      checkRange(options)
      const opened = looksLikeHashUrl(key)
        ? await (require('../folders/urls') as typeof import('../folders/urls')).openUrl(view, key, signal)
        : await lookUp(core, fullKey, () => openKey(core, fullKey), signal)
      count(core, fullKey, opened && rangeSize(opened.blob, options))
      if (!opened) throw new NotFoundError(core.root, key)
      outlet.onClose(() => opened.blob.file?.close())
      announceRecord(outlet, opened.record)
      return checkedChunks(core, fullKey, opened.blob, options)
    },
    { signal },
  )
}
