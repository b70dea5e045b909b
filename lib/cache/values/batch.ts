// Writes to many keys in one call.
import { FILE_CONCURRENCY, forEach, inBatches } from '../../base/concurrency'
import { badOption } from '../../base/errors'
import { listingLimit } from '../../base/listing-limit'
import { checkOptionNames } from '../../base/options'
import { type LongCallOptions, track } from '../../base/progress'
import { abandon, checkData, holdErrors, isStreamed } from '../../base/streams/source'
import { abortable } from '../../base/wait'
import { PUT_OPTIONS } from '../../call-table'
import type { Addition } from '../../disk/commit'
import { type IndexRecord, isKept, type RecordTest, tombstone } from '../../format/record'
import { type Call, runCall, turnOfPut } from '../calls/call'
import { isLogging } from '../calls/log'
import type { Keyspace } from '../keyspace'
import type { Entry, KeyFilter, PutItem } from '../types'
import { findRecords } from './lookup'
import { localRecords, recordTest } from './query'
import { checkPut, writeEntry } from './write'

const ITEM_FIELDS = ['key', 'data', ...PUT_OPTIONS]

/**
 * All items are checked before any is written. Items with the same key are written in order.
 * `encode` makes the data of each item, and may run the user's code.
 */
export async function putMany<Value>(
  keyspace: Keyspace,
  items: readonly PutItem<Value>[],
  given?: LongCallOptions,
  encode?: (item: PutItem<Value>) => string | Buffer | Promise<string | Buffer>,
): Promise<(Entry | undefined)[]> {
  const list: readonly PutItem<Value>[] = Array.isArray(items) ? items : []
  const entries = new Array<Entry | undefined>(list.length).fill(undefined)
  const writeAll = async (call: Call<LongCallOptions>): Promise<void> => {
    const { shared, options } = call
    if (list !== items) throw badOption('items', 'a list', items)
    const checked = items.map(item => {
      if (typeof item !== 'object' || item === null) throw badOption('An item', 'an object with key and data', item)
      checkOptionNames(item, ITEM_FIELDS, 'An item of putMany', 'none', shared.warned)
      const put = checkPut(keyspace, item.key, { signal: options.signal, ...item })
      return { put, data: encode ? '' : checkData(item.data) }
    })
    // Any item may have to wait behind a stream among the others.
    if (encode || checked.some(({ data }) => isStreamed(data))) call.dependsOnUser()
    checked.forEach(({ put }) => (put.turn = call.takeTurn(put.draft.key, turnOfPut(put.conditions))))
    const advance = track(options, 'writing', 'items', items.length)
    const texts = encode && (await Promise.all(items.map(async item => encode(item))))
    await forEach(checked, FILE_CONCURRENCY, async ({ put, data }, index) => {
      try {
        await abortable(put.staging.signal, async () => put.turn?.ready)
        const record = await writeEntry(shared, put, texts ? texts[index] : data)
        entries[index] = record && keyspace.entryOf(record)
      } finally {
        put.turn?.release()
      }
      advance()
    })
  }
  list.forEach(item => holdErrors(item?.data))
  try {
    await runCall(keyspace, 'putMany', isLogging ? list.map(item => item?.key) : undefined, given, writeAll)
    return entries
  } finally {
    list.forEach((item, index) => entries[index] || abandon(item?.data))
  }
}

/** For each key, whether this removed a value. A key that is named twice is removed the first time. */
export function deleteEach(
  keyspace: Keyspace,
  keys: readonly string[],
  options?: LongCallOptions,
  name: 'delete' | 'deleteMany' = 'deleteMany',
): Promise<boolean[]> {
  // The call may add keys of its own for hash URLs.
  return runCall(keyspace, name, keys, options, deleteInTurn, call => call.keys.length)
}

const KEYS_PER_DELETE = 4096

/**
 * The part of a clear that deletes here and on the remotes, from which the values would otherwise come back. It holds
 * all the keys. `onlyRemote` gives the records that match there.
 */
export async function deleteMatching(
  { keyspace, shared, options }: Call<KeyFilter & LongCallOptions>,
  onlyRemote: (test: RecordTest) => AsyncIterable<IndexRecord> | undefined,
): Promise<void> {
  const [test, keys] = [recordTest(keyspace, options, isKept), [] as string[]]
  const count = listingLimit({
    what: 'The list of keys to clear',
    instead: "Read the Cache's keys(), and pass them to deleteMany in batches",
    heldIn: 'array',
  })
  const add = ({ fields }: IndexRecord): void => {
    count()
    keys.push(fields.key)
  }
  for await (const records of localRecords(keyspace, test, options.signal, 'kept')) records.forEach(add)
  for await (const record of onlyRemote(test) ?? []) add(record)
  // The clear has its turn on all these keys already.
  for (const batch of inBatches(keys, KEYS_PER_DELETE)) await deleteInTurn({ shared, keys: batch, options, turns: [] })
}

async function deleteInTurn(
  { shared, keys, options, turns }: Pick<Call<LongCallOptions>, 'shared' | 'keys' | 'options' | 'turns'>,
  given = keys.length,
): Promise<boolean[]> {
  const distinct = [...new Set(keys)]
  const removed = new Set<string>()
  await shared.write(async write => {
    const found = await findRecords(shared, distinct, options)
    const advance = track(options, 'deleting', 'items', distinct.length)
    await forEach(distinct, FILE_CONCURRENCY, async (key, index) => {
      // A damaged or stale entry goes too, or it could come back. So does one on an unreachable remote.
      const decide: Addition['decide'] =
        found[index] || shared.tiers ? undefined : (newest, removal) => (isKept(newest) ? removal : undefined)
      const turn = turns.at(index)
      const remove = (): Promise<unknown> =>
        write.commit({ record: tombstone(key), decide, isQuiet: !found[index], load: turn?.load })
      await (turn ? turn.commit(remove, undefined) : remove())
      if (found[index]) removed.add(key)
      advance()
    })
  })
  return keys.slice(0, given).map(key => removed.delete(key))
}
