// Permissions: what a channel may see of an entry, and do to it. Every route asks here.
import { isDeepStrictEqual } from 'node:util'
import { findRecords } from '../cache/values/lookup'
import { Pins } from '../core/content/pins'
import { blobChunks, openBlob } from '../core/content/read'
import { storeContent } from '../core/content/write'
import { type Addition, Write } from '../disk/commit'
import { type Digest, sameDigest, strongest } from '../format/digest'
import { amend, type IndexRecord, isExpired, isLive, requestOf, tombstone } from '../format/record'
import { isCopyable } from '../format/variants'
import { type Exchange, HttpError, requireRight } from './exchange'
import { isConditional, preconditionOf } from './keys/preconditions'

/** Each is a list of channel names. Owners may also read and write. */
type Permissions = Partial<Record<'owned' | 'read' | 'write', string[]>>

const LISTS = ['owned', 'read', 'write']

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

const isWellFormed = (value: unknown): value is Permissions =>
  isObject(value) &&
  Object.entries(value).every(
    ([name, list]) => LISTS.includes(name) && Array.isArray(list) && list.every(each => typeof each === 'string'),
  )

function permissionsOf(record: IndexRecord | undefined): unknown {
  const metadata = record?.fields.metadata
  return isObject(metadata) ? metadata.permissions : undefined
}

/** An entry without permissions has no owner, and is open. One with malformed permissions is closed. */
function may({ rights }: Exchange, record: IndexRecord | undefined, right: keyof Permissions): boolean {
  const stated = rights.checksPermissions ? permissionsOf(record) : undefined
  if (stated === undefined) return right !== 'owned'
  return isWellFormed(stated) && [stated.owned, stated[right]].some(list => list?.includes(rights.name))
}

function withPermissions(record: IndexRecord, permissions: unknown): IndexRecord {
  const { metadata } = record.fields
  if (metadata != null && !isObject(metadata))
    throw new HttpError(400, 'This server keeps permissions in the metadata, so that must be an object')
  return amend(record, { metadata: { ...metadata, permissions } })
}

/** The record as this channel may see it; `undefined` if it has no value that the channel may read. */
export function visibleRecord(
  exchange: Exchange,
  record: IndexRecord | undefined,
  hasValue = isLive,
): IndexRecord | undefined {
  const { rights } = exchange
  if (!hasValue(record) || !record.fields.key.startsWith(rights.prefix) || !may(exchange, record, 'read'))
    return undefined
  const isHidden = rights.checksPermissions && permissionsOf(record) !== undefined && !may(exchange, record, 'owned')
  return isHidden ? withPermissions(record, undefined) : record
}

/** The key's bucket as this channel may see it, with npm's variants and redirects. */
export function visibleAnswers(exchange: Exchange, record: IndexRecord): IndexRecord[] {
  const newest = visibleRecord(exchange, record, isCopyable)
  if (!newest) return []
  return [...(record.variants ?? []).flatMap(variant => visibleRecord(exchange, variant, isCopyable) ?? []), newest]
}

/** `current` is the key's value, or the removal that took its place. */
function permitted(exchange: Exchange, record: IndexRecord, current: IndexRecord | undefined): IndexRecord {
  const { name } = exchange.rights
  const [asked, stated] = [permissionsOf(record), permissionsOf(current)]
  const isOwner = !current || (stated === undefined ? !isLive(current) : may(exchange, current, 'owned'))
  if (!isOwner && !may(exchange, current, 'write')) throw new HttpError(403, 'This channel may not write that key')
  if (asked !== undefined && !isWellFormed(asked))
    throw new HttpError(400, 'permissions must have only owned, read and write, each a list of channel names')
  if (!isOwner && asked !== undefined && !isDeepStrictEqual(asked, stated))
    throw new HttpError(403, "Only a key's owners may change its permissions")
  // A removal keeps the permissions too, or a writer could make the key its own by deleting it first.
  if (!isOwner) return stated === undefined ? record : withPermissions(record, stated)
  if (!isLive(record)) return record
  const permissions = (asked ?? stated ?? {}) as Permissions
  const owned =
    permissions.owned?.length && stated ? permissions.owned : [...new Set([name, ...(permissions.owned ?? [])])]
  return withPermissions(record, { ...permissions, owned })
}

/** Gives the record to add in place of the key's newest, or throws the refusal. */
type Decision = (newest: IndexRecord | undefined, record: IndexRecord) => IndexRecord

/** Takes the record once its content is pinned, and gives the decision to make under the key's lock. */
export type PermissionCheck = (pins: Pins, record: IndexRecord) => Promise<Decision>

/**
 * The digests of the record's bytes, with one that can be compared with `value`'s. If that takes another algorithm,
 * the bytes are stored under it too, which repairs `value` if they are its own.
 */
async function digestsLike(pins: Pins, record: IndexRecord, value: IndexRecord | undefined): Promise<Digest[]> {
  const own = [...strongest(record.digests)]
  if (!value || own.length === 0 || value.fields.size !== record.fields.size) return own
  const [{ algorithm }] = strongest(value.digests)
  if (algorithm === own[0].algorithm) return own
  const blob = await openBlob(pins.writer.root, own, 'inspect')
  try {
    const copy = await storeContent(pins, blob.bytes ?? blobChunks(blob), { algorithms: [algorithm] })
    return [...own, ...copy.digests]
  } finally {
    await blob.file?.close()
  }
}

/**
 * Refuses at once what the channel may not do to the key as it is now, here or on the cache's remotes, and what the
 * request's conditions rule out. Gives the check to repeat under the key's lock; `undefined` if none is needed.
 * With `body`, the record has no content yet, and stands for bytes of that size, if it is known.
 */
export async function authorizeWrite(
  exchange: Exchange,
  record: IndexRecord,
  body?: { size: number | undefined },
): Promise<PermissionCheck | undefined> {
  const { shared, rights } = exchange
  const { key } = record.fields
  requireRight(exchange, 'write')
  if (!key.startsWith(rights.prefix)) throw new HttpError(403, 'That key is outside this channel')
  if (rights.overwrite && !rights.checksPermissions && !isConditional(exchange)) return undefined
  const before = await shared.newest(key)
  const [found] = await findRecords(shared, [key], {})
  const precondition = isConditional(exchange)
    ? await preconditionOf(exchange, key, found, each => visibleRecord(exchange, each))
    : undefined
  const decide = (
    next: IndexRecord,
    newest: IndexRecord | undefined,
    hasBytesOf: (value: IndexRecord) => boolean,
  ): IndexRecord => {
    // A record that has lost its content is no value, but still says whose the key is.
    const value = newest?.json === before?.json ? found : isLive(newest) ? newest : undefined
    const current = value ?? (newest && !isExpired(newest.fields) ? newest : undefined)
    const allowed = rights.checksPermissions ? permitted(exchange, next, current) : next
    precondition?.(value)
    if (!value || rights.overwrite) return allowed
    if (hasBytesOf(value)) return value
    throw new HttpError(409, 'That key has a value, and this channel may not replace or delete it')
  }
  // Until the bytes are here, only their size can tell that they are not the key's own.
  const { size } = body ?? record.fields
  decide(
    record,
    before,
    ({ fields }) => (Boolean(body) || isLive(record)) && (size == null || fields.size == null || size === fields.size),
  )
  return async (pins, next) => {
    const digests = rights.overwrite ? [] : await digestsLike(pins, next, found)
    const hasBytesOf = (value: IndexRecord): boolean =>
      value.digests.some(digest => digests.some(other => sameDigest(digest, other)))
    return (newest, dated) => decide(dated, newest, hasBytesOf)
  }
}

/** Commits the record, or what the check makes of it. Gives the key's record. */
export async function addAuthorized(
  { shared }: Exchange,
  write: Write,
  addition: Addition,
  check: PermissionCheck | undefined,
): Promise<IndexRecord> {
  const decision = await check?.(write, addition.record)
  let allowed = addition.record
  const decide: Addition['decide'] = (newest, record) => {
    allowed = decision?.(newest, record) ?? record
    return allowed.json === newest?.json ? undefined : allowed
  }
  const added = await write.commit({ ...addition, decide: decision && decide })
  // The same bytes again add no record, but may repair the remotes' copy.
  if (!added) await shared.tiers?.uploads.add({ record: allowed }, write)
  return added ?? allowed
}

/** After `addAuthorized`. The variants get the key's permissions, and replace no answer unless the channel may. */
export async function addAuthorizedVariants(exchange: Exchange, write: Write, record: IndexRecord): Promise<void> {
  const { rights } = exchange
  const isChanged = await write.addVariants(record, current => {
    if (current.fields.integrity !== record.fields.integrity || !may(exchange, current, 'write')) return undefined
    const answered = new Set(rights.overwrite ? [] : current.variants?.map(requestOf))
    const variants = record.variants
      ?.filter(variant => !answered.has(requestOf(variant)))
      .map(variant => (rights.checksPermissions ? withPermissions(variant, permissionsOf(current)) : variant))
    return { ...current, variants }
  })
  if (isChanged) await exchange.shared.tiers?.uploads.add({ record }, write)
}

export async function removeKey(exchange: Exchange, key: string): Promise<void> {
  const { shared } = exchange
  const removal = tombstone(key)
  const check = await authorizeWrite(exchange, removal)
  await shared.write(write => addAuthorized(exchange, write, { record: removal }, check))
}
