// Which package each entry of an npm cache belongs to.
import { parseJson } from '../base/json'
import { readTar } from '../folders/archives/tar-reader'
import { listingLimit } from '../base/listing-limit'
import { FILE_CONCURRENCY, mapAll } from '../base/concurrency'
import { hasCode } from '../base/errors'
import type { LongCallOptions } from '../base/progress'
import { type Holding, INVENTORY, takeInventory } from '../cache/inventory'
import type { Keyspace } from '../cache/keyspace'
import { formatIntegrity } from '../format/digest'
import { blobChunks, isDamage, openBlob } from '../core/content/read'
import type { IndexRecord } from '../format/record'
import { collect } from '../base/streams/source'
import { type PackageId, isNpmKey, metadataAt, parsePackage, requestedUrl, tarballOfKey } from './keys'

export interface NpmEntry extends Holding, Partial<PackageId> {
  /** The entry is the registry's list of the package's versions, and not one of them. */
  isMetadata?: boolean
}

type Dependencies = Record<string, string>

export interface Manifest extends Partial<PackageId> {
  bin?: string | object
  directories?: { bin?: string }
  scripts?: Record<string, string>
  workspaces?: unknown
  dependencies?: Dependencies
  devDependencies?: Dependencies
  optionalDependencies?: Dependencies
  peerDependencies?: Dependencies
}

/** What npm notes of an HTTP exchange in an entry's metadata. */
export interface HttpMetadata {
  reqHeaders?: { accept?: string }
  resHeaders?: { 'content-type'?: string; location?: string }
}

const MAX_MANIFEST_BYTES = 16 * 2 ** 20
const TOP_MANIFEST = /^[^/]+\/package\.json$/

export const exchangeOf = ({ fields }: IndexRecord): HttpMetadata => fields.metadata ?? {}

/**
 * The package.json at the top of a cached tarball, and with `nested` all others after it.
 * The list is empty if the content is damaged, or is no package.
 */
export async function manifestsIn(
  root: string,
  { digests }: IndexRecord,
  { nested, signal }: LongCallOptions & { nested?: boolean },
): Promise<Manifest[]> {
  const found: Manifest[] = []
  try {
    const blob = await openBlob(root, digests, 'inspect')
    try {
      await readTar(
        blobChunks(blob),
        async ({ path, type, body }) => {
          const isTop = TOP_MANIFEST.test(path)
          if (type !== 'file' || !(isTop || (nested && path.endsWith('/package.json')))) return
          const manifest = parseObject(await collect(body, MAX_MANIFEST_BYTES))
          if (manifest) found.splice(isTop ? 0 : found.length, 0, manifest)
        },
        { signal },
      )
    } finally {
      await blob.file?.close()
    }
  } catch (error) {
    if (isDamage(error) || hasCode(error, 'EBADARCHIVE', 'EUNSAFEPATH', 'ETOOLARGE')) return []
    throw error
  }
  return found
}

export function parseObject(bytes: Buffer): object | undefined {
  const value = parseJson(new TextDecoder().decode(bytes))
  return typeof value === 'object' && value !== null ? value : undefined
}

/** A key of a usual form is believed. For any other, such as that of a git commit or a CDN, the tarball is asked. */
async function identify(root: string, holding: Holding, options: LongCallOptions): Promise<NpmEntry> {
  const { key, record } = holding
  if (!isNpmKey(key)) return holding
  const named = tarballOfKey(key)
  if (named?.version) return { ...holding, ...named }
  const url = requestedUrl(key)
  const isJson = /json/.test(String(exchangeOf(record).resHeaders?.['content-type']))
  const [{ name, version } = {}] = isJson ? [] : await manifestsIn(root, record, options)
  if (typeof name === 'string') return { ...holding, name: named?.name ?? name, version: String(version) }
  const described = url && metadataAt(url)
  return described ? { ...holding, name: described, isMetadata: true } : { ...holding, ...named }
}

export async function npmEntries(keyspace: Keyspace, options: LongCallOptions): Promise<NpmEntry[]> {
  const holdings = await takeInventory(keyspace, options)
  const count = listingLimit(INVENTORY)
  return mapAll(holdings, FILE_CONCURRENCY, holding => {
    count()
    return identify(keyspace.shared.root, holding, options)
  })
}

/** Without a version, the package's metadata is among them. */
function entriesOfPackage(entries: NpmEntry[], { name, version }: PackageId): NpmEntry[] {
  const named = entries.filter(entry => entry.name === name && (version === undefined || entry.version === version))
  // npm finds a tarball by its hash, so it is gone only when no key is left that holds the same bytes.
  const hashes = new Set(named.map(({ record }) => formatIntegrity(record.digests)))
  const isCopy = (entry: NpmEntry): boolean =>
    isNpmKey(entry.key) &&
    (entry.name ?? name) === name &&
    entry.version === undefined &&
    !entry.isMetadata &&
    hashes.has(formatIntegrity(entry.record.digests))
  return [...new Set([...named, ...entries.filter(isCopy)])]
}

/** The keys of the packages that are given as `NAME` or `NAME@VERSION`. `missing` are those that the cache has nothing of. */
export async function keysOfPackages(
  keyspace: Keyspace,
  specs: string[],
  options: LongCallOptions,
): Promise<{ keys: Set<string>; missing: string[] }> {
  const packages = specs.map(parsePackage)
  const entries = await npmEntries(keyspace, options)
  const found = packages.map(id => entriesOfPackage(entries, id))
  return {
    keys: new Set(found.flat().map(({ record }) => record.fields.key)),
    missing: specs.filter((_spec, at) => found[at].length === 0),
  }
}
