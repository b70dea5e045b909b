// Bringing entries from a remote into the local cache, through the normal write path.
import { FILE_CONCURRENCY, forEach } from '../../base/concurrency'
import { hasCode } from '../../base/errors'
import { Write } from '../../disk/commit'
import { Disk } from '../../disk/disk'
import { leftOutKeeper } from '../../folders/trees/attributes'
import { keepingLife } from '../../folders/trees/hash-url'
import { checkLimit, strongest } from '../../format/digest'
import { blobName, bucketPath, hashKey } from '../../format/layout'
import { type IndexRecord, isLive, isNewer } from '../../format/record'
import { answersWithContent, keepVariants } from '../../format/variants'
import { io } from '../../fs/io'
import { readKeys } from '../objects'
import type { Remote } from '../remote'
import { type DownloadOptions, fetchBlobs, fetchTree, isLocalFailure } from './fetch-content'

const TREES_AT_ONCE = 4

/** A key as it was when its remote record was asked for. If it has changed since, the local write stays. */
export interface LocalState {
  key: string
  local: IndexRecord | undefined
  /** Whether this process has changed the key since. Unlike `local`, it shows a removal whose record was already dropped. */
  changedHere(): boolean
}

export async function localState(disk: Disk, key: string): Promise<LocalState> {
  const changedHere = disk.watch(key)
  // Most keys asked of a remote have no bucket here, and a failed open costs several times what a stat does.
  const local = (await io.stat(bucketPath(disk.root, hashKey(key)))) && (await disk.newest(key))
  return { key, local, changedHere }
}

export interface Download extends LocalState {
  record: IndexRecord
  /** Take the record even if the local one is newer. */
  force?: boolean
  /** Set by `download` if the entry could not be brought. */
  error?: unknown
  /** Set by `download` if it was brought without one of its variants. */
  variantError?: unknown
}

/** Whether a remote's record should replace what is here. A local removal or expiry hides all that is older. */
export function supersedes(record: IndexRecord, local: IndexRecord | undefined): boolean {
  return isLive(record) && (!local || isNewer(record, local))
}

export interface AdoptOptions extends DownloadOptions {
  /** The download is part of a read, which the listeners hear of as a hit and not as a put. */
  isQuiet?: boolean
}

async function adopt(
  remote: Remote,
  write: Write,
  { record: theirs, local, force, changedHere }: Download,
  { isQuiet }: AdoptOptions,
): Promise<void> {
  const kept = local && theirs.fields.tree ? (await leftOutKeeper(write.writer.root, theirs))(local) : theirs
  const record = { ...keepingLife(kept, local), seenOn: remote.id }
  if (changedHere()) return
  if (!local || force || supersedes(record, local))
    await write.commit({
      record,
      decide: newest => (newest?.json === local?.json ? record : undefined),
      keepsTime: true,
      isLikelyNew: !local,
      isQuiet: isQuiet || record.digests.length === 0,
      isLocal: true,
    })
  if (local || record.variants) await write.addVariants(theirs)
}

/** Runs `take`, and once more for each key that lost its content because it was overwritten on the remote meanwhile. */
export async function takeNewest(
  remote: Remote,
  downloads: Download[],
  signal: AbortSignal | undefined,
  take: (downloads: Download[]) => Promise<void>,
): Promise<void> {
  await take(downloads)
  const lost = downloads.filter(({ error }) => hasCode(error, 'ENOENT'))
  if (lost.length === 0) return
  const keys = lost.map(({ key }) => key)
  const answers = await readKeys(remote, keys, signal)
  const renewed = lost.filter((each, at) => {
    const { record } = answers[at]
    return isLive(record) && record.json !== each.record.json && Object.assign(each, { record, error: undefined })
  })
  if (renewed.length > 0) await take(renewed)
}

/** A remote's failure is put on the entries that it affects. A local one rejects. */
export async function download(
  remote: Remote,
  disk: Disk,
  downloads: Download[],
  options: AdoptOptions,
): Promise<void> {
  const orFail = async (each: Download, step: () => unknown): Promise<void> => {
    try {
      await step()
    } catch (error) {
      options.signal?.throwIfAborted()
      if (isLocalFailure(disk, error)) throw error
      each.error = error
    }
  }
  for (const each of downloads) await orFail(each, () => checkLimit(each.record.fields.size, options.limit))
  const values = downloads.filter(({ error, record }) => !error && !record.fields.tree)
  const trees = downloads.filter(({ error, record }) => !error && record.fields.tree)
  await disk.write(async write => {
    const wanted = values
      .flatMap(({ record }) => answersWithContent(record))
      .map(({ digests, fields }) => ({ digest: strongest(digests)[0], size: fields.size }))
    const failures = await fetchBlobs(remote, write, wanted, options)
    const failureOf = ({ digests }: IndexRecord): unknown =>
      digests.length > 0 ? failures.get(blobName(strongest(digests)[0])) : undefined
    await forEach(values, FILE_CONCURRENCY, async each => {
      each.error = failureOf(each.record)
      each.variantError = each.record.variants?.map(failureOf).find(Boolean)
      if (each.error) return
      const record = await keepVariants(each.record, variant => !failureOf(variant))
      await adopt(remote, write, { ...each, record }, options)
    })
  })
  await forEach(trees, TREES_AT_ONCE, tree =>
    disk.write(async write => {
      await orFail(tree, () => fetchTree(remote, write, tree.record, options))
      if (!tree.error) await adopt(remote, write, tree, options)
    }),
  )
}
