// A stored body is a header, `HKE1` and 32 random bytes, and then segments of AES-256-GCM, each followed by its tag.
//
// The key is an HMAC of the header and the object's name, so it is new for each write, and an object moved to another
// name fails. The nonce is the segment's number, so reordering fails. Every segment holds 64 KiB but the last, which
// holds less, perhaps nothing, and is marked in its nonce: so a body that was cut or extended fails.
import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto'
import { codedError, describe } from '../../base/errors'
import { KiB } from '../../base/units'
import type { ByteStream } from '../store'
import { blocks } from '../stores/bytes'
import type { DerivedKeys } from './encrypt-keys'

const CIPHER = 'aes-256-gcm'
const MAGIC = Buffer.from('HKE1')
const SALT_LENGTH = 32
const HEADER_LENGTH = MAGIC.length + SALT_LENGTH
const TAG_LENGTH = 16
export const SEGMENT_LENGTH = 64 * KiB

export function encryptedSize(size: number): number {
  return HEADER_LENGTH + size + (Math.floor(size / SEGMENT_LENGTH) + 1) * TAG_LENGTH
}

function objectKey(keys: DerivedKeys, header: Buffer, name: string): Buffer {
  return createHmac('sha256', keys.body).update(header).update(name).digest()
}

function nonce(index: number, length: number): Buffer {
  const bytes = Buffer.alloc(12)
  bytes.writeUIntBE(index, 5, 6)
  bytes[11] = length < SEGMENT_LENGTH ? 1 : 0
  return bytes
}

export async function* encryptBody(keys: DerivedKeys, name: string, body: Uint8Array | ByteStream): ByteStream {
  const header = Buffer.concat([MAGIC, randomBytes(SALT_LENGTH)])
  const key = objectKey(keys, header, name)
  let index = 0
  for await (const segment of blocks(body, SEGMENT_LENGTH)) {
    const cipher = createCipheriv(CIPHER, key, nonce(index, segment.length))
    const sealed = [cipher.update(segment), cipher.final(), cipher.getAuthTag()]
    yield Buffer.concat(index++ === 0 ? [header, ...sealed] : sealed)
  }
}

/** Yields only bytes that have passed their check. */
export async function* decryptBody(
  keys: DerivedKeys,
  name: string,
  body: ByteStream,
  signal?: AbortSignal,
): ByteStream {
  let header = Buffer.alloc(0)
  async function* afterHeader(): ByteStream {
    for await (const chunk of body) {
      const lacking = HEADER_LENGTH - header.length
      if (lacking > 0) header = Buffer.concat([header, chunk.subarray(0, lacking)])
      yield chunk.subarray(lacking)
    }
  }

  let key: Buffer | undefined
  let index = 0
  for await (const sealed of blocks(afterHeader(), SEGMENT_LENGTH + TAG_LENGTH)) {
    signal?.throwIfAborted()
    const segment = openSegment((key ??= objectKey(keys, header, name)), index++, sealed)
    if (!segment) throw codedError('EDECRYPT', `Cannot decrypt ${describe(name)}: it was changed, cut short or moved`)
    if (segment.length > 0) yield segment
  }
}

function openSegment(key: Buffer, index: number, sealed: Buffer): Buffer | undefined {
  const length = sealed.length - TAG_LENGTH
  if (length < 0) return undefined
  const decipher = createDecipheriv(CIPHER, key, nonce(index, length), { authTagLength: TAG_LENGTH })
  const segment = decipher.setAuthTag(sealed.subarray(length)).update(sealed.subarray(0, length))
  try {
    decipher.final()
    return segment
  } catch {
    return undefined
  }
}
