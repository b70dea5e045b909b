import { readFileSync } from 'node:fs'
import { type ErrorCode, codedError } from './errors'

/** A text file however an editor saved it: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends. */
export function readText(path: string, code: ErrorCode = 'EBADDATA'): string {
  const bytes = readFileSync(path)
  // Without a mark, UTF-16 shows in the zero half of its first character, which in these files is ASCII.
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0
  try {
    const decoder = new TextDecoder(littleEndian ? 'utf-16le' : bigEndian ? 'utf-16be' : 'utf-8', { fatal: true })
    return decoder.decode(bytes).replace(/\r\n?/g, '\n')
  } catch {
    throw codedError(code, `${path}: it is neither UTF-8 nor UTF-16; save it as UTF-8`, { path })
  }
}
