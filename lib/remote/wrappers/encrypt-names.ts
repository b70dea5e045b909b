// A stored name is `<folder>/<2 hex>/<base64url of tag and ciphertext>`.
//
// The tag is an HMAC of the name, and is also the counter that AES-CTR starts from: a synthetic IV. So equal names
// give equal results, and nothing else shows but their length. The folder is an HMAC of the name's first segment,
// which lets `list('index-v5/')` ask for just those objects.
import { createCipheriv, createHmac } from 'node:crypto'
import { checkName, isName } from '../stores/names'
import type { DerivedKeys } from './encrypt-keys'

const TAG_LENGTH = 16
const FOLDER_LENGTH = 8
/** File systems allow 255 bytes in a segment. A name of up to 164 bytes needs only one. */
const SEGMENTS = /.{1,240}/g

function applyCipher(keys: DerivedKeys, tag: Buffer, bytes: Buffer): Buffer {
  return createCipheriv('aes-256-ctr', keys.nameCipher, tag).update(bytes)
}

/** The stored folder of every name that starts with `prefix`, or `''` if they are in many. */
export function storedFolder(keys: DerivedKeys, prefix: string): string {
  const top = prefix.slice(0, prefix.indexOf('/') + 1)
  return top && folderFor(keys, top)
}

function folderFor(keys: DerivedKeys, top: string): string {
  return `${createHmac('sha256', keys.folder).update(top).digest('hex').slice(0, FOLDER_LENGTH)}/`
}

export function encryptName(keys: DerivedKeys, name: string): string {
  const plain = Buffer.from(checkName(name))
  const tag = createHmac('sha256', keys.nameTag).update(plain).digest().subarray(0, TAG_LENGTH)
  const text = Buffer.concat([tag, applyCipher(keys, tag, plain)]).toString('base64url')
  const folder = storedFolder(keys, name) || folderFor(keys, '')
  return `${folder}${tag.toString('hex', 0, 1)}/${text.match(SEGMENTS)?.join('/')}`
}

/** Undefined unless `encryptName` made `stored` with these keys. */
export function decryptName(keys: DerivedKeys, stored: string): string | undefined {
  const bytes = Buffer.from(stored.split('/').slice(2).join(''), 'base64url')
  if (bytes.length <= TAG_LENGTH) return undefined
  const name = applyCipher(keys, bytes.subarray(0, TAG_LENGTH), bytes.subarray(TAG_LENGTH)).toString()
  return isName(name) && encryptName(keys, name) === stored ? name : undefined
}
