// What Node can hold in one piece.
import { constants } from 'node:buffer'
import { createHash } from 'node:crypto'
import { codedError } from './errors'

function tooLarge(size: number, what: string, limit: number, cause?: unknown): Error {
  const message = `The value has ${size} bytes, which is more than ${what} can hold; read it with stream, or copy it to a file`
  return codedError('ETOOLARGE', message, { limit, cause })
}

/** A Buffer for a whole value. */
export function bufferFor(size: number): Buffer {
  try {
    return Buffer.allocUnsafeSlow(size)
  } catch (cause) {
    throw tooLarge(size, size > constants.MAX_LENGTH ? 'a Buffer' : 'the free memory', constants.MAX_LENGTH, cause)
  }
}

export function textOf(data: Buffer): string {
  try {
    return data.toString()
  } catch (cause) {
    throw tooLarge(data.length, 'a string', constants.MAX_STRING_LENGTH, cause)
  }
}

/** Node's hashes take less than 2 GiB at a time. */
const HASHED_AT_ONCE = 2 ** 30

export function hexDigestOf(algorithm: string, data: Buffer): string {
  const hasher = createHash(algorithm)
  for (let at = 0; at < data.length; at += HASHED_AT_ONCE) hasher.update(data.subarray(at, at + HASHED_AT_ONCE))
  return hasher.digest('hex')
}
