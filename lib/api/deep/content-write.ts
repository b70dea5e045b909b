// `hashkeep/lib/content/write`, for projects that import cacache's file of that name.
// It adds no record, so the content is garbage to maintenance until `index.insert` names it.
import { type Bytes, type Feed, toBuffer } from '../../base/streams/source'
import type { StageOptions } from '../../core/content/stage'
import { storeContent } from '../../core/content/write'
import { formatIntegrity, toSsri, withHexDigest } from '../../format/digest'
import { rootOf } from '../../fs/paths'
import {
  diskWith,
  type PutOptions,
  type PutStream,
  type PutStreamOptions,
  stageOptions,
  type Stored,
  storingStream,
} from '../put'

async function store(cache: string, data: Buffer | Feed, options: PutOptions, staging: StageOptions): Promise<Stored> {
  const { digests, size } = await diskWith(rootOf(cache), options).write(write => storeContent(write, data, staging))
  return { integrity: withHexDigest(toSsri(formatIntegrity(digests)), digests[0]) as Stored['integrity'], size }
}

async function write(cache: string, data: Bytes, options: PutOptions = {}): Promise<Stored> {
  return store(cache, toBuffer(data), options, stageOptions(options))
}

function stream(cache: string, options: PutStreamOptions = {}): PutStream {
  return storingStream(options, (chunks, staging) => store(cache, chunks, options, staging))
}

// Node finds a CommonJS file's named exports by reading it for lines like this one.
module.exports.stream = undefined

export = Object.assign(write, { stream })
