// The one write path: stage the data, pin and publish it, then add the record.
import { formatIntegrity } from '../content/digest'
import { type Pins, withPins } from '../content/pins'
import { discard, publish } from '../content/publish'
import { type StageOptions, stage } from '../content/stage'
import type { Data } from '../io/source'
import type { Target } from '../io/target'
import { appendRecord } from './append'
import { recover } from './journal'
import { type Draft, type IndexRecord, newRecord } from './record'

/** Stores the content and makes its record, which the caller must add before it releases the pins. */
export async function prepareEntry(pins: Pins, draft: Draft, data: Data, options: StageOptions): Promise<IndexRecord> {
  const staged = await stage(pins.target, data, options)
  let record: IndexRecord
  try {
    record = newRecord(draft, formatIntegrity(staged.digests), staged.size)
  } catch (error) {
    await discard(staged)
    throw error
  }
  await publish(pins, staged)
  options.signal?.throwIfAborted()
  return record
}

export async function addRecord(target: Target, record: IndexRecord): Promise<IndexRecord> {
  await recover(target.root)
  await appendRecord(target, record)
  return record
}

export function putEntry(target: Target, draft: Draft, data: Data, options: StageOptions): Promise<IndexRecord> {
  return withPins(target, async pins => addRecord(target, await prepareEntry(pins, draft, data, options)))
}

/** Adds a record for content that is already there, and keeps that content from a sweep under way. */
export function insertRecord(target: Target, record: IndexRecord): Promise<IndexRecord> {
  return withPins(target, async pins => {
    for (const digest of record.digests) await pins.add(digest)
    return addRecord(target, record)
  })
}
