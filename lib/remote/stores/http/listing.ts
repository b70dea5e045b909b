import { codedError } from '../../../base/errors'
import { KiB } from '../../../base/units'
import type { ByteStream, StoredObject } from '../../store'
import { isName } from '../names'

/** Far above any real line. It bounds the memory that a server can make us hold. */
const LONGEST_LINE = 64 * KiB

/** Reads one `{"name", "size", "modified"}` a line. */
export async function* readListing(body: ByteStream, label: string): AsyncIterable<StoredObject> {
  const decoder = new TextDecoder()
  let partial = ''
  for await (const chunk of body) {
    const lines = (partial + decoder.decode(chunk, { stream: true })).split('\n')
    partial = lines.pop() ?? ''
    for (const line of lines) if (line.trim()) yield parseLine(line, label)
    if (partial.length > LONGEST_LINE) throw badListing(label, 'a line is too long')
  }
  if (partial.trim()) yield parseLine(partial, label)
}

function badListing(label: string, problem: string): Error {
  return codedError('EREMOTE', `${label} sent a bad listing: ${problem}`)
}

function parseLine(line: string, label: string): StoredObject {
  let fields: { name?: unknown; size?: unknown; modified?: unknown } | null
  try {
    fields = JSON.parse(line)
  } catch {
    throw badListing(label, 'a line is not JSON')
  }
  if (!fields || !isName(fields.name)) throw badListing(label, 'a line has no valid name')
  const object: StoredObject = { name: fields.name }
  if (typeof fields.size === 'number') object.size = fields.size
  if (typeof fields.modified === 'number') object.modified = fields.modified
  return object
}
