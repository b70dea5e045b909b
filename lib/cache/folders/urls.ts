// Storing, loading and listing by hash URL. The entry's key is the URL without its label.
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
import {
  formatHashUrl,
  type HashUrl,
  isHashUrl,
  isUrlRecord,
  keyOfUrl,
  parseHashUrl,
  refuseMistypedUrl,
  URL_ALGORITHMS,
} from '../../folders/trees/hash-url'
import { checkRelativePath, digestOf, sizeOfTree, tidyPath, type TreeItem } from '../../folders/trees/manifest'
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
import * as lazy from '../lazy'
import type { ReadOptions, WriteOptions } from '../types'
import { count, lookUp, readLocal } from '../values/lookup'
import { abandonUnlessStored, draftFor, prepareFile, putOf, Source, writeEntry } from '../values/write'
import { checkRestoreOptions, snapshotOptions, type TreeRead, withLocalTree, withTree } from './trees'

export interface StoreOptions extends WriteOptions, SelectOptions {
  /** The URL's label. Default: the file's or folder's name, and none for data. */
  name?: string
  /** 'sha512', 'sha384', 'sha256', 'sha1' or 'md5'. Default: the cache's `algorithm`. */
  algorithm?: string
}

export interface LoadOptions extends RestoreOptions {
  /** The path to copy the file or folder to. Default: none; the result is a path in the cache, which must not be changed, and a folder costs a second copy there. */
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

/** Passes the files of a tree that a read must have. Without one, a remote's tree is brought whole and becomes an entry. */
type Needs = (item: TreeItem) => boolean

function withPart<T>(call: Call, needs: Needs | undefined, read: TreeRead<T>): Promise<T | undefined> {
  if (!needs || !call.shared.tiers) return withTree(call, read)
  call.options.signal?.throwIfAborted()
  return lazy.direct().withTreePart(call, needs, read, () => withLocalTree(call, read))
}

/** Runs `use` on what the URL names; `undefined` if that is missing or damaged. */
async function withResolved<T>(
  call: Call,
  url: HashUrl,
  needs: Needs | undefined,
  use: (resolved: Resolved) => Promise<T>,
): Promise<T | undefined> {
  const { shared, key } = call
  const { digest, subpath } = url
  if (url.isTree) {
    return withPart(call, needs, async (items, record) => {
      const tree = treeOf(items, record)
      const item = tree.items.find(({ path }) => path === subpath)
      if (!isUrlRecord(record) || (subpath !== '' && !item)) return undefined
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
  // Anybody can put anything under that key. Only the digest in the URL is believed.
  const isGenuine = ({ digests }: IndexRecord): boolean => digests.some(other => sameDigest(other, digest))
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
  const parsed = parseHashUrl(url)
  const needs: Needs = ({ path }) => path === parsed.subpath
  return withResolved(call, parsed, needs, async resolved => {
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
    const place = async (resolved: Resolved): Promise<{ path: string; size: number }> => {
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
    }
    const needs: Needs = ({ path }) =>
      path === parsed.subpath || (dest !== undefined && path.startsWith(`${parsed.subpath}/`))
    // A folder without `dest` lies in a checkout, which has the whole tree and goes with its entry.
    const placePart = async (resolved: Resolved) => (dest || resolved.file ? place(resolved) : ('whole' as const))
    const part = parsed.subpath === '' ? 'whole' : await withResolved(call, parsed, needs, placePart)
    const hit = part === 'whole' ? await withResolved(call, parsed, undefined, place) : part
    count(shared, call.key, hit?.size)
    return hit && (dest === undefined ? hit.path : expandHome(userPath(options.dest, 'dest')))
  })
}

/** What is directly in the folder at `subpath`, or the one item if that is no folder; `undefined` if there is no such path. */
function itemsAt(items: readonly TreeItem[], subpath: string, recursive: boolean): TreeItem[] | undefined {
  const item = items.find(({ path }) => path === subpath)
  if (subpath !== '' && item?.type !== 'directory') return item && [item]
  const prefix = subpath && `${subpath}/`
  return items.filter(({ path }) => path.startsWith(prefix) && (recursive || !path.includes('/', prefix.length)))
}

export interface ListTreeOptions extends ReadOptions {
  /** Also list what is in the subfolders. Default: false. */
  recursive?: boolean
}

export function listTree(
  keyspace: Keyspace,
  key: string,
  subpath = '',
  given?: ListTreeOptions,
): Promise<TreeItem[] | undefined> {
  return runCall(keyspace, 'listTree', key, given, async call => {
    if (typeof subpath !== 'string') throw badOption('subpath', 'a string', subpath)
    const url = isHashUrl(key) ? parseHashUrl(key) : undefined
    const path = [url?.subpath ?? '', tidyPath(subpath)].filter(Boolean).join('/')
    if (path) checkRelativePath(path)
    // A program may have its own tree under a URL's bare key, but a label or a subpath asks for the URL's content.
    const read: TreeRead<TreeItem[]> = async (items, record) =>
      !url || key === keyOfUrl(url) || isUrlRecord(record) ? items : undefined
    const items = await withPart(call, () => false, read)
    if (!items) refuseMistypedUrl(key)
    return items && itemsAt(items, path, Boolean(call.options.recursive))
  })
}
