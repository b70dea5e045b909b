import { hkdfSync, scrypt } from 'node:crypto'
import { promisify } from 'node:util'
import { codedError } from '../../base/errors'

export type EncryptionKey = string | Uint8Array

/** Independent keys for each use, all derived from one that the caller gave. */
export interface DerivedKeys {
  folder: Buffer
  nameTag: Buffer
  nameCipher: Buffer
  body: Buffer
}

const SHORTEST_KEY = 16
/** Fixed, because every machine must derive the same names from the key alone. */
const SALT = 'hashkeep encryption v1'

/** Copies of the keys as bytes. No error quotes a key. */
export function checkKeys(keys: EncryptionKey | EncryptionKey[]): Buffer[] {
  const list = Array.isArray(keys) ? keys : [keys]
  const isKey = (key: unknown) =>
    (typeof key === 'string' || key instanceof Uint8Array) && Buffer.byteLength(key) >= SHORTEST_KEY
  if (list.length === 0 || !list.every(isKey)) {
    const message = `An encryption key must be a string (in YAML, quote one of digits) or bytes, at least ${SHORTEST_KEY} bytes long`
    throw codedError('EBADOPTION', `${message}; make one with: openssl rand -hex 32`, { option: 'encryptionKey' })
  }
  const copies = list.map(key => Buffer.from(key))
  // A repeated key would count as an old one, and a put deletes the copies under old keys.
  return copies.filter((key, index) => copies.findIndex(other => other.equals(key)) === index)
}

/** scrypt, at Node's default cost, slows down guessing when the key is a passphrase. */
export async function deriveKeys(key: Buffer): Promise<DerivedKeys> {
  const root = await promisify<Buffer, string, number, Buffer>(scrypt)(key, SALT, 32)
  const derive = (use: string) => Buffer.from(hkdfSync('sha256', root, SALT, use, 32))
  return {
    folder: derive('folder'),
    nameTag: derive('name tag'),
    nameCipher: derive('name cipher'),
    body: derive('body'),
  }
}
