// Bringing entries from a remote into the local cache, through the normal write path.
import { unless } from '../base/awaitable'
import { FILE_CONCURRENCY, forEach } from '../base/concurrency'
import { codedError, hasCode } from '../base/errors'
import { MiB } from '../base/units'
import { type SizeLimit, checkLimit } from '../content/checks'
import { type Digest, formatIntegrity, strongest } from '../content/digest'
import { blobName } from '../content/path'
import { type Pins, withPins } from '../content/pins'
import { UNREADABLE, storeContent } from '../content/publish'
import { findBlob, isIntact } from '../content/read'
import { startBucket } from '../entries/append'
import { bucketPath, hashKey } from '../entries/bucket'
import { readNewest } from '../entries/bucket-file'
import { digestOf, isFile, readManifest, sizeOfTree } from '../entries/manifest'
import { type IndexRecord, isLive } from '../entries/record'
import { appendAtomically } from '../entries/rewrite'
import { io } from '../files/io'
import { type Writer, inRoot } from '../files/writer'
import { stampOf, versionOf } from '../memo/stamps'
import { readObjects } from './objects'
import type { Remote } from './remote'

/** Suspects remembered for each remote. */
const MAX_SUSPECTS = 10_000

/** A key as it was when its remote record was asked for. If it has changed since, the local write stays. */
export interface LocalState {
  key: string
  local: IndexRecord | undefined
  /** Sees what `local` cannot: a removal whose record maintenance has already dropped. */
  changedHere(): boolean
}

export async function localState(root: string, key: string): Promise<LocalState> {
  const stamp = stampOf(root, key)
  const version = versionOf(stamp)
  // Most keys asked of a remote have no bucket here, and a failed open costs several times what a look does.
  const local = (await io.stat(bucketPath(root, hashKey(key)))) && (await readNewest(root, key))
  return { key, local, changedHere: () => versionOf(stamp) !== version }
}

export interface Download extends LocalState {
  record: IndexRecord
  /** Take the record even if the local one is newer. */
  force?: boolean
  /** Set by `download` if the entry could not be brought. */
  error?: unknown
}

export interface DownloadOptions {
  limit?: SizeLimit
  signal?: AbortSignal
}

interface Wanted {
  digest: Digest
  size: unknown
  neededBy: Download[]
}

/** Whether a remote's record should replace what is here. A local removal or expiry hides all that is older. */
export function supersedes(record: IndexRecord, local: IndexRecord | undefined): boolean {
  return isLive(record) && (!local || record.fields.time > local.fields.time)
}

/** Ends a body that goes on for ever. It has slack, because cacache records a text's length in characters. */
function boundFor(size: unknown, limit: SizeLimit | undefined): SizeLimit | undefined {
  const bytes = typeof size === 'number' ? size * 3 + MiB : Infinity
  return limit && limit.bytes <= bytes ? limit : { bytes, name: 'its record allows' }
}

function isLocalFailure({ root }: Writer, error: unknown): boolean {
  return (
    hasCode(error, 'ENOSPC', 'EDQUOT') || Boolean((error as NodeJS.ErrnoException).path?.startsWith(inRoot(root, '')))
  )
}

async function isHere(pins: Pins, digest: Digest): Promise<boolean> {
  if (!(await findBlob(pins.writer.root, [digest]))) return false
  await pins.add(digest)
  return Boolean(await unless(UNREADABLE, () => isIntact(pins.writer.root, digest)))
}

function want(wanted: Map<string, Wanted>, digest: Digest, size: unknown, by: Download): void {
  const name = blobName(digest)
  if (wanted.get(name)?.neededBy.push(by) === undefined) wanted.set(name, { digest, size, neededBy: [by] })
}

async function fetchBlobs(
  remote: Remote,
  pins: Pins,
  wanted: Map<string, Wanted>,
  { limit, signal }: DownloadOptions,
): Promise<void> {
  const missing: Wanted[] = []
  await forEach(
    [...wanted.values()],
    FILE_CONCURRENCY,
    async each => (await isHere(pins, each.digest)) || missing.push(each),
  )
  const names = missing.map(({ digest }) => blobName(digest))
  const storing: Promise<unknown>[] = []
  const outcomes = await readObjects(
    remote,
    names,
    (body, index, attempt) => {
      const { digest, size } = missing[index]
      const checks = {
        algorithms: [digest.algorithm],
        integrity: [digest],
        limit: boundFor(size, limit),
        signal: attempt.signal,
      }
      const stored = storeContent(pins, body, checks)
      storing.push(stored)
      return stored
      // An attempt that timed out is still cleaning up, or pinning.
    },
    signal,
  ).finally(() => Promise.allSettled(storing))
  missing.forEach(({ digest, neededBy }, index) => {
    const outcome = outcomes[index]
    if (outcome?.value) return
    const error =
      outcome?.error ??
      codedError('ENOENT', `${remote.label} has a record for ${formatIntegrity([digest])}, but not the content`)
    if (isLocalFailure(pins.writer, error)) throw error
    if (hasCode(error, 'EINTEGRITY', 'EDECRYPT') && remote.suspect.size < MAX_SUSPECTS) remote.suspect.add(names[index])
    for (const download of neededBy) download.error ??= error
  })
}

async function adopt(writer: Writer, { record, local, force, changedHere }: Download): Promise<void> {
  if (changedHere()) return
  if (local ? !force && !supersedes(record, local) : await startBucket(writer, record)) return
  await appendAtomically(writer, record.fields.key, newest => (newest?.json === local?.json ? record : undefined))
}

/** A remote's failure is put on the entries that it affects. A local one rejects. */
export function download(
  remote: Remote,
  writer: Writer,
  downloads: Download[],
  options: DownloadOptions,
): Promise<void> {
  const pending = (): Download[] => downloads.filter(each => !each.error)
  const orFail = async (each: Download, step: () => unknown): Promise<void> => {
    try {
      await step()
    } catch (error) {
      if (!hasCode(error, 'ETOOLARGE', 'EBADTREE', 'EUNSAFEPATH')) throw error
      each.error = error
    }
  }
  return withPins(writer, async pins => {
    const own = new Map<string, Wanted>()
    for (const each of downloads) await orFail(each, () => checkLimit(each.record.fields.size, options.limit))
    for (const each of pending()) want(own, strongest(each.record.digests)[0], each.record.fields.size, each)
    await fetchBlobs(remote, pins, own, options)

    const files = new Map<string, Wanted>()
    for (const tree of pending().filter(({ record }) => record.fields.tree)) {
      await orFail(tree, async () => {
        const items = (await readManifest(writer.root, tree.record.digests, 'inspect')).filter(isFile)
        checkLimit(sizeOfTree(items), options.limit)
        for (const file of items) want(files, digestOf(file), file.size, tree)
      })
    }
    if (files.size > 0) await fetchBlobs(remote, pins, files, options)
    await forEach(pending(), FILE_CONCURRENCY, each => adopt(writer, each))
  })
}
