// Trees that get no local record: `putTree` and `copyTree` with `direct`, and reads of a part of a remote's tree.
import { mapAll } from '../../base/concurrency'
import { codedError, describe } from '../../base/errors'
import { withKeyLock } from '../../disk/key-locks'
import { leftOutKeeper, type RestoreOptions, withOrigin } from '../../folders/trees/attributes'
import { encodeManifest, sizeOfTree, type TreeItem } from '../../folders/trees/manifest'
import { restore } from '../../folders/trees/restore/restore'
import { attributesOf, readVersion, type SnapshotOptions, type Version } from '../../folders/trees/save/snapshot'
import { NO_BLOB, readSeenFiles, type SeenFiles, writeSeenFiles } from '../../folders/trees/seen-files'
import { formatIntegrity, type SizeLimit, strongest } from '../../format/digest'
import { hashBytes } from '../../format/hash'
import { amend, type Draft, expiryAfter, type IndexRecord, isKept, newRecord, tombstone } from '../../format/record'
import { retryIfChanged } from '../../fs/file-source'
import { hasSettled } from '../../fs/files'
import { msFor } from '../../fs/workers/bulk'
import { readKeys } from '../../remote/objects'
import type { Remote } from '../../remote/remote'
import type { Need } from '../../remote/tiers'
import { DirectRestore } from '../../remote/transfer/direct-restore'
import { DirectSave } from '../../remote/transfer/direct-save'
import type { Download } from '../../remote/transfer/download'
import { fetchTree, isLocalFailure } from '../../remote/transfer/fetch-content'
import { contentExpiry, upload } from '../../remote/transfer/upload'
import type { Call } from '../calls/call'
import type { SharedState } from '../shared-state'

/** The time to add one file to the list of seen files. */
const MS_PER_SEEN_FILE = 0.002

/** `maxSize` is about the local folder, which gets none of the tree. */
const entryLimit = ({ settings: { limit } }: SharedState): SizeLimit | undefined =>
  limit?.name === 'maxSize' ? undefined : limit

/** The newest record of the key, here or on the remotes. A remote that fails here is reported by its upload. */
async function newestAnywhere({ shared, key, options }: Call, remotes: Remote[]): Promise<IndexRecord | undefined> {
  const records = [await shared.newest(key)]
  for (const remote of remotes.filter(({ settings }) => settings.readable))
    records.push((await readKeys(remote, [key], options.signal))[0].record)
  return records.filter(record => record !== undefined).sort((a, b) => b.fields.time - a.fields.time)[0]
}

/** Hides an older local value. The removal is dated before the new record, so that a read goes on to the remotes. */
async function hideLocal({ shared, turns: [{ load }] }: Call, { fields: { key, time } }: IndexRecord): Promise<void> {
  await shared.commit({
    record: amend(tombstone(key), { time: time - 1 }),
    decide: (newest, removal) => (isKept(newest) && newest.fields.time < time ? removal : undefined),
    keepsTime: true,
    isQuiet: true,
    isLocal: true,
    load,
  })
}

/** `undefined` if reading the few new files again would cost less than writing the list. */
function seenIn({ files, listing }: Version): SeenFiles | undefined {
  const unseen = files.filter(({ seen }) => !seen).map(({ item }) => item)
  if (msFor(unseen.length, sizeOfTree(unseen)) <= files.length * MS_PER_SEEN_FILE) return undefined
  return new Map(
    files
      .filter(({ found }) => hasSettled(found.stat, listing.began))
      .map(({ item, signature, seen }) => [item.path, seen ?? [item.integrity, NO_BLOB, signature]]),
  )
}

/** Resolves once every one of the remotes has the tree, and fails with EUPLOAD if one has not. */
export async function putTreeDirect(
  call: Call,
  remotes: Remote[],
  draft: Draft,
  folder: string,
  given: SnapshotOptions,
): Promise<IndexRecord | undefined> {
  const { shared, key } = call
  const { algorithm, signal } = given
  const options = { ...given, limit: entryLimit(shared), maxSize: undefined }
  const saveVersion = async (): Promise<IndexRecord | undefined> => {
    const save = new DirectSave(remotes, algorithm, contentExpiry(expiryAfter(draft.ttl, Date.now())), options)
    const version = await readVersion(shared.root, folder, options, files => save.read(files))
    const manifest = encodeManifest(version.items)
    const digest = { algorithm, hex: hashBytes(algorithm, manifest) }
    const plain = newRecord(draft, formatIntegrity([digest]), manifest.length)
    const described = amend(plain, { attributes: attributesOf(version, options) })
    const send = async (): Promise<IndexRecord> => {
      await shared.tiers?.uploads.settled(key)
      const working = remotes.filter(remote => !save.failures.has(remote))
      const before = await newestAnywhere(call, working)
      let record = await withOrigin(shared.root, shared.remoteFolders, described, folder, before)
      if (before && before.fields.time >= record.fields.time)
        record = amend(record, { time: Number(before.fields.time) + 1 })
      await mapAll(remotes, remotes.length, async remote => {
        if (save.failures.has(remote)) return
        await upload(remote, save.sourceFor(remote, manifest, digest), record, signal).catch((error: unknown) =>
          save.failures.set(remote, error),
        )
      })
      if (save.failures.size < remotes.length) await hideLocal(call, record)
      if (save.failures.size > 0) {
        signal?.throwIfAborted()
        throw save.readFailure ?? uploadError(key, save.failures)
      }
      shared.events.emit('put', { key, size: record.fields.size })
      return record
    }
    const record = await call.turns[0].commit(send, described)
    const seen = seenIn(version)
    if (seen) await shared.write(({ writer }) => writeSeenFiles(writer, folder, digest, seen))
    return record
  }
  return retryIfChanged(() =>
    saveVersion().catch((error: unknown) => {
      // The change may be one that the file's stat does not show.
      options.rehash = true
      throw error
    }),
  )
}

function uploadError(key: string, errors: Map<Remote, unknown>): Error {
  const failures = [...errors].map(([remote, error]) => remote.report('put', error, key))
  const [{ remote, error }] = failures
  const message = `${describe(key)} did not reach ${remote}: ${error.message}`
  const remedy =
    (error as { remedy?: string }).remedy ??
    'A direct put keeps no local copy, so repeat it when the remote works again'
  return codedError('EUPLOAD', message, { remedy, failures, count: failures.length, cause: error })
}

export interface Restored {
  record: IndexRecord
  size: number
}

/** Looks in the same order as any read: at the local cache first, unless `refresh` says to ask for something newer. */
async function lookUpTree<T>(
  { shared, key, options: { signal } }: Call,
  fromLocal: () => Promise<T | undefined>,
  fromRemote: (remote: Remote, record: IndexRecord, offer: Download) => Promise<T | undefined>,
): Promise<T | undefined> {
  const fromRemotes = async (need: Need): Promise<T | undefined> => {
    let found: T | undefined
    await shared.tiers?.offer(key, need, signal, async (remote, offer) => {
      const { record, local } = offer
      if (record.fields.tree) found = await fromRemote(remote, (await leftOutKeeper(shared.root, record))(local), offer)
      // A value has replaced the local tree, which must no longer answer.
      else if (local?.fields.tree) await shared.tiers?.download(remote, [offer], { signal, isQuiet: true })
    })
    return found
  }
  if (!shared.settings.refresh) return (await fromLocal()) ?? fromRemotes('miss')
  const found = (await fromRemotes('refresh')) ?? (await fromLocal())
  // The remotes have just been asked. Only a damaged entry is worth asking about again.
  return found ?? ((await shared.find(key)) && fromRemotes('miss'))
}

export function copyTreeDirect(
  call: Call<RestoreOptions>,
  dest: string,
  fromLocal: () => Promise<Restored | undefined>,
): Promise<Restored | undefined> {
  const { shared, options } = call
  const { root } = shared
  return lookUpTree(call, fromLocal, async (remote, record, offer) => {
    const source = new DirectRestore(remote, record, { limit: entryLimit(shared), signal: options.signal })
    try {
      const tree = await source.readTree(root)
      await restore(root, tree, dest, { ...options, remoteFolders: shared.remoteFolders })
      if (source.seen.size > 0) {
        const [manifest] = strongest(record.digests)
        const before = options.rehash ? undefined : await readSeenFiles(root, dest, manifest.algorithm)
        for (const { path } of before?.size ? tree.items : []) {
          const seen = before?.get(path)
          if (seen && !source.seen.has(path)) source.seen.set(path, seen)
        }
        await shared.write(({ writer }) => writeSeenFiles(writer, dest, manifest, source.seen))
      }
      return { record, size: sizeOfTree(tree.items) }
    } catch (error) {
      if (!source.isRemoteFailure(error)) throw error
      offer.error = error
      return undefined
    }
  })
}

/** Of a remote's tree, `read` gets the manifest and the files that `needs` passes. They stay as garbage, for the next read. */
export function withTreePart<T>(
  call: Call,
  needs: (item: TreeItem) => boolean,
  read: (items: TreeItem[], record: IndexRecord) => Promise<T | undefined>,
  fromLocal: () => Promise<T | undefined>,
): Promise<T | undefined> {
  const { shared, key, options } = call
  return lookUpTree(call, fromLocal, (remote, record, offer) =>
    shared.write(async pins => {
      const { signal } = options
      const fetch = (): Promise<TreeItem[]> =>
        fetchTree(remote, pins, record, { limit: shared.settings.limit, signal }, needs)
      // Under the lock, readers of one pack find it here after the first.
      const items = await withKeyLock(shared, 'extract', key, fetch, signal).catch((error: unknown) => {
        if (signal?.aborted || isLocalFailure(shared, error)) throw error
        offer.error = error
      })
      return items ? read(items, record) : undefined
    }),
  )
}
