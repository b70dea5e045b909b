// `sha512://<hex>/<label>` names a file by its content, and `sha512dir://<hex>.<label>/<path>` something in a tree.
import { codedError, describe, messageOf } from '../../base/errors'
import { type Digest, digestFromHex } from '../../format/digest'
import { amend, type IndexRecord, isSamePut, storedTtl } from '../../format/record'
import { checkRelativePath } from './manifest'

export const URL_ALGORITHMS = ['sha512', 'sha384', 'sha256', 'sha1', 'md5']

const HASH_URL = new RegExp(`^(${URL_ALGORITHMS.join('|')})(dir)?://([^/.]*)(?:\\.[^/]*)?(?:/(.*))?$`, 'is')
const URL_START = new RegExp(`(?<=^|:)(${URL_ALGORITHMS.join('|')})(dir)?://`, 'i')

export interface HashUrl {
  digest: Digest
  isTree: boolean
  /** Inside the tree; '' is the tree itself. */
  subpath: string
}

export function looksLikeHashUrl(text: string): boolean {
  return HASH_URL.test(text)
}

/** Text that only looks like a hash URL is an ordinary key. */
export function isHashUrl(text: string): boolean {
  try {
    return looksLikeHashUrl(text) && Boolean(parseHashUrl(text))
  } catch {
    return false
  }
}

/** For a key that has no value: fails with the reason if it is a mistyped hash URL. */
export function refuseMistypedUrl(key: string): void {
  if (looksLikeHashUrl(key)) parseHashUrl(key)
}

/** What a URL without its label is, and so the key of its entry. */
export function keyOfUrl({ digest, isTree }: Omit<HashUrl, 'subpath'>): string {
  return `${digest.algorithm}${isTree ? 'dir' : ''}://${digest.hex}`
}

export function formatHashUrl(digest: Digest, isTree: boolean, label: string): string {
  // Through a Buffer, because a lone surrogate would make the encoder throw.
  const suffix = label && (isTree ? '.' : '/') + encodeURIComponent(Buffer.from(label).toString())
  return keyOfUrl({ digest, isTree }) + suffix
}

/** A `%` that starts no escape stands for itself. */
function decoded(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

export function parseHashUrl(url: unknown): HashUrl {
  const [, algorithm, tree, hex, rest = ''] = (typeof url === 'string' && HASH_URL.exec(url)) || []
  let digest: Digest
  try {
    digest = digestFromHex(hex, algorithm?.toLowerCase())
  } catch (cause) {
    const why = algorithm ? messageOf(cause) : 'it should look like sha512://<hex>/name or sha512dir://<hex>.name'
    throw codedError('EBADURL', `${describe(url)} is not a hash URL: ${why}`, { cause })
  }
  const subpath = tree ? decoded(rest).replace(/\/+$/, '') : ''
  if (subpath) checkRelativePath(subpath)
  return { digest, isTree: Boolean(tree), subpath }
}

/** For a key that is a namespace, if any, and a hash URL without a subpath: the key of that URL's entry. */
export function urlKeyOf(fullKey: string): string | undefined {
  const at = fullKey.includes('://') ? fullKey.search(URL_START) : -1
  const url = at >= 0 && isHashUrl(fullKey.slice(at)) ? parseHashUrl(fullKey.slice(at)) : undefined
  return url?.subpath === '' ? fullKey.slice(0, at) + keyOfUrl(url) : undefined
}

/** Whether the record has the content that its key names. Anybody can put anything under a URL's key. */
export function isUrlRecord(record: IndexRecord | undefined): boolean {
  if (record?.digests.length !== 1 || urlKeyOf(record.fields.key) !== record.fields.key) return false
  return record.fields.key.endsWith(keyOfUrl({ digest: record.digests[0], isTree: Boolean(record.fields.tree) }))
}

/** `record`, with the life of the one that it replaces if that is a longer life of the same URL. Only a touch shortens it. */
export function keepingLife(record: IndexRecord, before: IndexRecord | undefined): IndexRecord {
  if (!before || !isUrlRecord(record) || !isUrlRecord(before)) return record
  const [ours, theirs] = [record.fields, before.fields]
  const isAmendment = ours.storedAt !== undefined && isSamePut(ours, theirs)
  if (isAmendment || (ours.expires ?? Infinity) >= (theirs.expires ?? Infinity)) return record
  // A later time, so that a machine that has `record` takes this one for newer.
  return amend(record, { expires: theirs.expires, ttl: storedTtl(theirs), time: ours.time + 1 })
}
