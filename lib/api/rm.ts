import { type IntegrityLike, toDigests } from '../content/digest'
import { checkKey } from '../entries/record'
import { eraseAll, eraseContent, eraseKey } from '../entries/remove'
import { targetOf } from '../io/target'
import { type InsertOptions, insert } from './records'
import { rootOf } from './root'

export interface RmOptions extends InsertOptions {
  /** Delete the key's records, where the default is to add one that hides them. Default: false. */
  removeFully?: boolean
}

/** Removes the key. Its content stays until `verify` or `prune` collects it. */
export async function rmEntry(cache: string, key: string, options?: RmOptions): Promise<null | undefined> {
  if (!options?.removeFully) return (await insert(cache, key, null, options)) as null
  await eraseKey(targetOf(rootOf(cache), options), checkKey(key))
  return undefined
}

/** Removes content by integrity or hex digest, whoever refers to it. False if there was none. */
export async function rmContent(
  cache: string,
  integrity: IntegrityLike | null | undefined,
  options?: { hashAlgorithm?: string },
): Promise<boolean> {
  const root = rootOf(cache)
  return integrity ? eraseContent(root, toDigests(integrity, options?.hashAlgorithm)) : false
}

/** Removes the index and all content. Other files in the folder stay. */
export async function rmAll(cache: string): Promise<undefined[]> {
  // cacache resolves to one `undefined` for each folder that it removed.
  return (await eraseAll(rootOf(cache))).map(() => undefined)
}
