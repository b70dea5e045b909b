import { badOption } from '../base/errors'
import { letGoWhenMissing } from '../files/claim'
import { checkTempPrefix, newTempDirectory, withTempDirectory } from '../files/temp'
import { type OwnerOptions, writerFor } from '../files/writer'
import { rootOf } from './root'

export interface TmpOptions extends OwnerOptions {
  /** Starts the folder's name. Default: none. */
  tmpPrefix?: string
}

type Work<T> = (folder: string) => T | Promise<T>

/** Makes a folder in the cache's `tmp/`. Maintenance leaves it alone until this process has ended. */
export async function mkdir(cache: string, options?: TmpOptions): Promise<string> {
  const folder = await newTempDirectory(writerFor(rootOf(cache), options ?? {}), checkTempPrefix(options?.tmpPrefix))
  letGoWhenMissing(folder)
  return folder
}

/** Makes a folder in the cache's `tmp/`, runs `work`, and removes the folder however that ends. */
export function withTmp<T>(cache: string, work: Work<T>): Promise<T>
export function withTmp<T>(cache: string, options: TmpOptions | undefined, work: Work<T>): Promise<T>
export async function withTmp<T>(
  cache: string,
  optionsOrWork: TmpOptions | Work<T> | undefined,
  last?: Work<T>,
): Promise<T> {
  const work = last ?? optionsOrWork
  const options = (last && (optionsOrWork as TmpOptions | undefined)) ?? {}
  if (typeof work !== 'function') throw badOption('The callback', 'a function', work)
  return withTempDirectory(writerFor(rootOf(cache), options), checkTempPrefix(options.tmpPrefix), work)
}
