// Files that people edit.
import { readFileSync } from 'node:fs'
import { type ErrorCode, codedError, hasCode } from './errors'

function readNamed(path: string): Buffer {
  try {
    return readFileSync(path)
  } catch (error) {
    // Node leaves the path out of this one.
    if (hasCode(error, 'EISDIR')) (error as Error).message += ` '${path}'`
    throw error
  }
}

/**
 * A text file however an editor saved it: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
 * Other bytes fail with `code`, or without one become U+FFFD.
 */
export function readText(path: string, code?: ErrorCode): string {
  const bytes = readNamed(path)
  // Without a mark, UTF-16 shows in the zero half of its first character, which in these files is ASCII.
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0
  const encoding = littleEndian ? 'utf-16le' : bigEndian ? 'utf-16be' : 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: code !== undefined }).decode(bytes).replace(/\r\n?/g, '\n')
  } catch (error) {
    if (!code) throw error
    throw codedError(code, `${path}: it is neither UTF-8 nor UTF-16; save it as UTF-8`, { path })
  }
}
