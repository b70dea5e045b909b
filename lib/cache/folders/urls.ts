// Storing and loading by hash URL. The entry's key is the URL without its label.
import { basename, join, resolve } from 'node:path'
import { unless } from '../../base/awaitable'
import { badOption, codedError, describe } from '../../base/errors'
import { track } from '../../base/progress'
import { checkData, type Data } from '../../base/streams/source'
import { checkBlob, copyBlob, findBlob, openBlob } from '../../core/content/read'
import { prepareEntry } from '../../core/entries/write'
import type { OpenEntry } from '../../disk/disk'
import {
  allowedMode,
  type RestoreOptions,
  subtree,
  type Tree,
  treeOf,
  withOrigin,
} from '../../folders/trees/attributes'
import { checkOut } from '../../folders/trees/checkout'
import { formatHashUrl, type HashUrl, keyOfUrl, parseHashUrl, URL_ALGORITHMS } from '../../folders/trees/hash-url'
import { digestOf, sizeOfTree } from '../../folders/trees/manifest'
import { unpackedIn } from '../../folders/trees/packed-files'
import { restore } from '../../folders/trees/restore/restore'
import { snapshot } from '../../folders/trees/save/snapshot'
import type { SelectOptions } from '../../folders/trees/selection'
import { type Digest, formatIntegrity, sameDigest } from '../../format/digest'
import { blobPath } from '../../format/layout'
import { amend, draftOf, type IndexRecord, newRecord } from '../../format/record'
import { io } from '../../fs/io'
import { expandHome, userPath } from '../../fs/paths'
import { type Call, runCall } from '../calls/call'
import type { Keyspace } from '../keyspace'
import type { WriteOptions } from '../types'
import { count, lookUp, readLocal } from '../values/lookup'
import { abandonUnlessStored, draftFor, prepareFile, putOf, Source, writeEntry } from '../values/write'
import { checkRestoreOptions, snapshotOptions, withTree } from './trees'

export interface StoreOptions extends WriteOptions, SelectOptions {
  /** The URL's label. Default: the file's or folder's name, and none for data. */
  name?: string
  /** 'sha512', 'sha384', 'sha256', 'sha1' or 'md5'. Default: the cache's `algorithm`. */
  algorithm?: string
}

export interface LoadOptions extends RestoreOptions {
  /** The path to copy the file or folder to. Default: none; the result is a path in the cache, which must not be changed. */
  dest?: string
}

/** A string is a path. To store text, pass it as bytes. */
export function store(
  keyspace: Keyspace,
  pathOrData: string | URL | Exclude<Data, string>,
  given?: StoreOptions,
): Promise<string> {
  const storing = runCall(keyspace, 'store', undefined, given, async ({ shared, options }) => {
    const { algorithm = shared.settings.algorithm } = options
    if (!URL_ALGORITHMS.includes(algorithm))
      throw codedError('EBADALGORITHM', `A hash URL takes ${URL_ALGORITHMS.join(', ')}, not ${describe(algorithm)}`)
    const path =
      typeof pathOrData === 'string' || pathOrData instanceof URL ? userPath(pathOrData, 'The path') : undefined
    const label = options.name ?? (path === undefined ? '' : basename(resolve(path)))
    if (typeof label !== 'string') throw badOption('name', 'a string', label)
    // The key is known only once the content is.
    const put = putOf(shared, draftFor(shared, keyspace.prefix, options), {
      ...options,
      ifAbsent: false,
      ifPresent: false,
    })
    put.staging.algorithms = [algorithm]
    const named = (record: IndexRecord, isTree: boolean): IndexRecord =>
      amend(record, { key: keyspace.prefix + keyOfUrl({ digest: record.digests[0], isTree }) })
    const source = new Source(async pins => {
      if (path === undefined) {
        const staging = { ...put.staging, onBytes: track(options, 'storing', 'bytes') }
        return named(await prepareEntry(pins, put.draft, checkData(pathOrData), staging), false)
      }
      if (!(await io.stat(path))?.isDirectory())
        return named(await prepareFile(pins, put, path, options, 'storing'), false)
      const tree = await snapshot(pins, { ...put.draft, tree: true }, path, snapshotOptions(shared, path, options))
      return withOrigin(shared.root, shared.remoteFolders, named(tree, true), path)
    })
    const record = (await writeEntry(shared, put, source)) as IndexRecord
    return formatHashUrl(record.digests[0], Boolean(record.fields.tree), label)
  })
  return abandonUnlessStored(pathOrData, storing)
}

/** What a URL names. A file's record is made up if it has none of its own. */
type Resolved = { file: Digest; root?: string; record: IndexRecord; mode?: number } | { file?: undefined; tree: Tree }

const recordFor = (key: string, digest: Digest, size?: number): IndexRecord =>
  newRecord(draftOf(key, {}), formatIntegrity([digest]), size)

/** Runs `use` on what the URL names; `undefined` if that is missing or damaged. */
async function withResolved<T>(
  call: Call,
  url: HashUrl,
  use: (resolved: Resolved) => Promise<T>,
): Promise<T | undefined> {
  const { shared, key } = call
  const { digest, subpath } = url
  // Anybody can put anything under that key. Only the digest in the URL is believed.
  const isGenuine = ({ digests }: IndexRecord): boolean => digests.some(other => sameDigest(other, digest))
  if (url.isTree) {
    return withTree(call, async (items, record) => {
      const tree = treeOf(items, record)
      const item = tree.items.find(({ path }) => path === subpath)
      if (record.digests.length > 1 || !isGenuine(record) || (subpath !== '' && !item)) return undefined
      if (item?.type === 'symlink')
        throw codedError(
          'EBADURL',
          `${describe(subpath)} is a symlink to ${describe(item.target)}, which is never followed`,
        )
      if (item?.type !== 'file') return use({ tree })
      const file = digestOf(item)
      const mode = allowedMode(item, !item.executable)
      return use({ file, root: unpackedIn(item), record: recordFor(key, file, item.size), mode })
    })
  }
  const readFile = async (): Promise<T | undefined> => {
    if (await shared.newest(key))
      return readLocal(shared, key, async record => (isGenuine(record) ? use({ file: digest, record }) : undefined))
    // Content that was put under some other key answers to its URL as well.
    const found = await findBlob(shared.root, [digest])
    return found && unless(['EINTEGRITY'], () => use({ file: digest, record: recordFor(key, digest, found.stat.size) }))
  }
  return lookUp(shared, key, readFile, call.options.signal)
}

export function openUrl(call: Call, url: string): Promise<OpenEntry | undefined> {
  return withResolved(call, parseHashUrl(url), async resolved => {
    if (!resolved.file)
      throw codedError('EBADURL', `${describe(url)} names a folder; add the path of a file in it, or use load`)
    return {
      record: resolved.record,
      blob: await openBlob(resolved.root ?? call.shared.root, [resolved.file], call.shared.access),
    }
  })
}

export function load(keyspace: Keyspace, url: string, given?: LoadOptions): Promise<string | undefined> {
  return runCall(keyspace, 'load', url, given, async call => {
    const { shared, options } = call
    const { root } = shared
    const { signal } = options
    const parsed = parseHashUrl(url)
    const dest = options.dest === undefined ? undefined : userPath(options.dest, 'dest')
    checkRestoreOptions(options, dest)
    const hit = await withResolved(call, parsed, async resolved => {
      if (resolved.file) {
        const onBytes = track(options, 'copying', 'bytes', resolved.record.fields.size)
        const blob = await openBlob((dest && resolved.root) || root, [resolved.file], shared.access)
        await (dest ? copyBlob(blob, dest, { signal, onBytes, mode: resolved.mode }) : checkBlob(blob, signal))
        return { path: dest ?? blobPath(root, resolved.file), size: blob.size }
      }
      const tree = subtree(resolved.tree, parsed.subpath)
      const size = sizeOfTree(tree.items)
      if (dest) {
        await restore(root, tree, dest, { ...options, remoteFolders: shared.remoteFolders })
        return { path: dest, size }
      }
      const checkout = await shared.write(({ writer }) => checkOut(writer, parsed.digest, resolved.tree.items, options))
      return { path: join(checkout, parsed.subpath), size }
    })
    count(shared, call.key, hit?.size)
    return hit && (dest === undefined ? hit.path : expandHome(userPath(options.dest, 'dest')))
  })
}
