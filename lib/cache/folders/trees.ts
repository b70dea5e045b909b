import { unless } from '../../base/awaitable'
import { badOption, checkFlag, codedError } from '../../base/errors'
import type { LongCallOptions } from '../../base/progress'
import { type RestoreOptions, treeOf, withOrigin } from '../../folders/trees/attributes'
import { readManifest, sizeOfTree, type TreeItem } from '../../folders/trees/manifest'
import { withPackedFiles } from '../../folders/trees/packed-files'
import { restore } from '../../folders/trees/restore/restore'
import { snapshot, type SnapshotOptions } from '../../folders/trees/save/snapshot'
import { checkPatterns, type SelectOptions } from '../../folders/trees/selection'
import type { IndexRecord } from '../../format/record'
import { listFolder } from '../../fs/files'
import { io } from '../../fs/io'
import { userPath } from '../../fs/paths'
import { type Call, runCall } from '../calls/call'
import type { Keyspace } from '../keyspace'
import type { SharedState } from '../shared-state'
import type { Conditions, Entry, WriteOptions } from '../types'
import { count, lookUp, readLocal } from '../values/lookup'
import { type Put, runPut, Source } from '../values/write'
import type { copyTreeDirect, putTreeDirect, Restored } from './direct'

export interface PutTreeOptions extends WriteOptions, Conditions, SelectOptions {
  /**
   * Send the folder straight to the writable remotes, wait for them, and keep no copy in the local cache. It has no
   * effect without such a remote. Default: false.
   */
  direct?: boolean
}

export interface CopyTreeOptions extends RestoreOptions {
  /** Write a remote's tree straight into the folder, and keep no copy in the local cache. Default: false. */
  direct?: boolean
}

/** Passed in, because the module that loads code on first use imports this one. */
type LoadDirect = () => { putTreeDirect: typeof putTreeDirect; copyTreeDirect: typeof copyTreeDirect }

type TreeOptions = LongCallOptions & SelectOptions & { algorithm?: string }

export function snapshotOptions(shared: SharedState, folder: string, options: TreeOptions): SnapshotOptions {
  const { limit, maxSize } = shared.settings
  const { signal, onProgress, rehash, algorithm = shared.settings.algorithm } = options
  checkFlag(rehash, 'rehash')
  const holdsLong = Boolean(shared.tiers?.writable.length)
  return {
    ...checkPatterns(folder, options),
    algorithm,
    limit,
    maxSize,
    holdsLong,
    remoteFolders: shared.remoteFolders,
    rehash,
    signal,
    onProgress,
  }
}

export function putTree(
  keyspace: Keyspace,
  key: string,
  folder: string,
  given?: PutTreeOptions,
  loadDirect?: LoadDirect,
): Promise<Entry | undefined> {
  return runPut(keyspace, 'putTree', key, given, call => {
    const { shared } = call
    const path = userPath(folder, 'The folder')
    const { direct, ifAbsent, ifPresent } = call.options
    checkFlag(direct, 'direct')
    if (direct && (ifAbsent || ifPresent))
      throw codedError(
        'EBADOPTION',
        'A direct put cannot be ifAbsent or ifPresent, because a remote tests no condition',
      )
    const remotes = (direct && shared.tiers?.writable.filter(({ settings }) => settings.takes(call.key))) || []
    const options = (): SnapshotOptions => snapshotOptions(shared, path, call.options)
    const toRemotes =
      loadDirect && remotes.length > 0
        ? ({ draft }: Put) => loadDirect().putTreeDirect(call, remotes, draft, path, options())
        : undefined
    const toCache: Source['prepare'] = async (pins, { draft, staging }) => {
      const tree = await snapshot(pins, draft, path, { ...options(), algorithm: staging.algorithms[0] })
      return withOrigin(shared.root, shared.remoteFolders, tree, path)
    }
    return new Source(toCache, undefined, toRemotes)
  })
}

export type TreeRead<T> = (items: TreeItem[], record: IndexRecord) => Promise<T | undefined>

/** An entry that is no tree is a miss: stock cacache's verify leaves trees so. `dest` is where `read` restores all of it. */
export async function withLocalTree<T>(
  { shared, key }: Call,
  read: TreeRead<T>,
  dest?: string,
): Promise<T | undefined> {
  const { root, access, settings } = shared
  const readTree = async (record: IndexRecord): Promise<T | undefined> => {
    if (!record.fields.tree) return undefined
    const items = await readManifest(root, record.digests, access)
    return withPackedFiles({ root, readOnly: settings.readOnly }, record, items, found => read(found, record))
  }
  const isEmpty = async (folder: string): Promise<boolean> =>
    !(await io.lstat(folder)) || (await listFolder(folder)).length === 0
  const readsAll = dest !== undefined && (await unless(['ENOTDIR', 'EACCES', 'ELOOP'], () => isEmpty(dest)))
  return readLocal(shared, key, readTree, readsAll)
}

/** Runs `read` on the key's tree. */
export function withTree<T>(call: Call, read: TreeRead<T>): Promise<T | undefined> {
  return lookUp(call.shared, call.key, () => withLocalTree(call, read), call.options.signal)
}

export function checkRestoreOptions(options: RestoreOptions, dest?: string): void {
  const { mode, clean, force, modes, times, rehash } = options
  if (dest) checkPatterns(dest, options)
  for (const [name, flag] of Object.entries({ clean, force, modes, times, rehash })) checkFlag(flag, name)
  if (mode !== undefined && mode !== 'copy' && mode !== 'link') throw badOption('mode', "'copy' or 'link'", mode)
}

export function copyTree(
  keyspace: Keyspace,
  key: string,
  dest: string,
  given: CopyTreeOptions | undefined,
  loadDirect: LoadDirect,
): Promise<Entry | undefined> {
  const check = ({ options }: Call<CopyTreeOptions>): string => {
    const path = userPath(dest, 'The destination')
    checkRestoreOptions(options, path)
    checkFlag(options.direct, 'direct')
    return path
  }
  const work = async (call: Call<CopyTreeOptions>, path: string): Promise<Entry | undefined> => {
    const { shared, options } = call
    const fromCache: TreeRead<Restored> = async (items, record) => {
      await restore(shared.root, treeOf(items, record), path, { ...options, remoteFolders: shared.remoteFolders })
      return { record, size: sizeOfTree(items) }
    }
    options.signal?.throwIfAborted()
    const fromLocal = (): Promise<Restored | undefined> =>
      withLocalTree(call, fromCache, options.include || options.exclude ? undefined : path)
    const hit = await (options.direct && shared.tiers
      ? loadDirect().copyTreeDirect(call, path, fromLocal)
      : lookUp(shared, call.key, fromLocal, options.signal))
    count(shared, call.key, hit?.size)
    return hit && keyspace.entryOf(hit.record)
  }
  return runCall(keyspace, 'copyTree', key, given, work, check)
}
