// The changes that a remote has not had, one file for each. The name says what changed and when, so most files are
// empty, none is ever rewritten, and no lock is needed. While a process sends a change, the name ends in its claim.
import { sep } from 'node:path'
import { DAY, MINUTE } from '../../base/units'
import { hashKey, type KeyHash } from '../../format/layout'
import { decodeRecords, encodeRecords, type IndexRecord, storedAtOf } from '../../format/record'
import { hold, newToken, releaseClaim, TEMP_STALE_AFTER } from '../../fs/claim'
import { bestEffort, listFolder, moveFile, NO_FOLDER, optional, readFile, removeFile } from '../../fs/files'
import { io } from '../../fs/io'
import { createFile, creating, syncFolders, type Writer } from '../../fs/writer'
import { isAbandoned } from '../locks/liveness'
import { stateFolder } from '../locks/lock'

/** Maintenance removes an older note, whose remote is probably no longer in use. */
export const NOTE_LIFE = 30 * DAY
/** Sending twice does no harm, so only an owner that is known to run keeps its note to itself. */
const SENDING = { unseen: 0, frozen: 10 * MINUTE }
const NAME = /^([0-9a-f]{64})\.([0-9a-f]{16})\.(\d+)\.(\d+)\.(put|amend|delete)(\.hk\..+)?$/

export interface Note {
  path: string
  keyHash: KeyHash
  remote: string
  time: number
  /** What a remote has for the key from before this time is outdated. */
  storedAt: number
  /** An `amend` changes only the record, as a touch does. */
  kind: 'put' | 'amend' | 'delete'
  /** The end of the name, or empty if nobody is sending the change. */
  claim: string
}

export const outboxFolder = (root: string): string => `${stateFolder(root)}${sep}outbox`

/** Another program's record may have any JSON for a time. */
export const wholeTime = (time: number): number =>
  Number.isSafeInteger(Math.ceil(time)) && time > 0 ? Math.ceil(time) : 0

/** Oldest first. */
export async function listNotes(root: string): Promise<Note[]> {
  const folder = outboxFolder(root)
  const notes = (await listFolder(folder, NO_FOLDER)).flatMap(name => {
    const [, keyHash, remote, time, storedAt, kind, claim = ''] = NAME.exec(name) ?? []
    return kind
      ? ({ path: folder + sep + name, keyHash, remote, time: +time, storedAt: +storedAt, kind, claim } as Note)
      : []
  })
  return notes.sort((a, b) => a.time - b.time)
}

/** A note that this thread has claimed. It is not on disk until `writeNote`. */
export function newNote(root: string, remote: string, kind: Note['kind'], { fields }: IndexRecord): Note {
  const [keyHash, time, storedAt] = [hashKey(fields.key), wholeTime(fields.time), wholeTime(storedAtOf(fields))]
  const claim = `.${newToken()}`
  const path = `${outboxFolder(root)}${sep}${keyHash}.${remote}.${time}.${storedAt}.${kind}${claim}`
  hold(path, TEMP_STALE_AFTER)
  return { path, keyHash, remote, time, storedAt, kind, claim }
}

/** `base` is the record that the change replaced. */
export async function writeNote(writer: Writer, { path }: Note, base?: IndexRecord): Promise<void> {
  await creating(writer, path, () => createFile(writer, path, encodeRecords(base ? [base] : [])))
  if (writer.durable) await syncFolders(writer, path)
}

export const readBase = async ({ path }: Note): Promise<IndexRecord | undefined> =>
  decodeRecords((await readFile(path)) ?? Buffer.alloc(0)).records[0]

/** A claim that has ended since the listing has left its note under another name. */
export const isUnclaimed = async ({ path, claim }: Note): Promise<boolean> =>
  !claim || ((await isAbandoned(path, SENDING)) && (await io.stat(path)) !== undefined)

/** Leaves the change to any process. False if it has no note, or that could not be changed. */
export async function unclaim(note: Note): Promise<boolean> {
  const { path, claim } = note
  Object.assign(note, { path: path.slice(0, -claim.length), claim: '' })
  return Promise.resolve(optional(() => moveFile(path, note.path))).finally(() => releaseClaim(path))
}

/** A note that stays only has its change checked once more. */
export async function removeNote({ path }: Note): Promise<void> {
  await bestEffort(() => removeFile(path))
  releaseClaim(path)
}
