import { resolve } from 'node:path'
import { badOption, checkCount, codedError, describe } from '../../base/errors'
import type { LongCallOptions } from '../../base/progress'
import { type Duration, optionalDuration, optionalSize, SECOND, type Size } from '../../base/units'
import { DEFAULT_MAX_UNPACKED_SIZE } from '../../folders/archives/member-check'
import { acquireLease, conflict, releaseHoldOf } from '../../folders/leases/lease'
import type { Loader, LoaderLimits } from '../../folders/leases/loaders/loader'
import { parseStack, type Step } from '../../folders/leases/loaders/stack'
import { treeOf } from '../../folders/trees/attributes'
import { restore } from '../../folders/trees/restore/restore'
import type { IndexRecord } from '../../format/record'
import { userPath } from '../../fs/paths'
import { checkHeaders } from '../../net/http'
import { runCall } from '../calls/call'
import type { Keyspace } from '../keyspace'
import type { ReadOptions } from '../types'
import { putTree, withTree } from './trees'

/** Fills the empty folder that it is given, which is moved afterwards; or a stack of loaders, run from left to right. */
export type Build = ((folder: string, options: ReadOptions) => unknown) | readonly Step[]

export interface UseOptions extends LongCallOptions {
  /** Also keep what was built as a tree under the name, and restore that instead of building again. Costs a second copy on disk. Default: false. */
  keep?: boolean
  /** The free space that the folder needs. Default: not checked. */
  size?: Size
  /** Where the folder may go; the first with `size` free is taken. Default: the cache folder. */
  folders?: readonly string[]
  /** How long a download may go without progress. Default: 30 s. */
  timeout?: Duration
  /** Sent with downloads from the first URL's origin, and to no other. Default: none. */
  headers?: Record<string, string> | Headers
  /** Further attempts after a download fails in a way that may pass. Progress renews them. Default: 3. */
  retries?: number
  /** The most that `tar` may unpack. Default: 64 GiB. */
  maxUnpackedSize?: Size
}

export interface Lease extends AsyncDisposable {
  /** The shared folder. */
  readonly path: string
  /** The last release deletes the folder. Idempotent. */
  release(): Promise<void>
}

const DEFAULT_LIMITS = { timeout: 30 * SECOND, retries: 3, maxUnpackedSize: DEFAULT_MAX_UNPACKED_SIZE }

const recipeOf = ({ fields }: IndexRecord): unknown => (fields.metadata as { recipe?: unknown } | undefined)?.recipe

function headersOf({ headers = {} }: UseOptions): Record<string, string> {
  // Not shown, since text in its place may be a token.
  if (typeof headers !== 'object' || headers === null) throw badOption('headers', 'an object', typeof headers)
  return checkHeaders(Symbol.iterator in headers ? Object.fromEntries(headers) : { ...headers })
}

/** What only the command passes. */
interface ForCommand extends Pick<LoaderLimits, 'onOutput'> {
  /** Holds it for another process, such as the calling shell. */
  holderPid?: number
}

function loaderFor(build: Build, options: UseOptions, onOutput: ForCommand['onOutput']): Loader {
  if (typeof build === 'function') return { id: 'a function', load: ({ folder, signal }) => build(folder, { signal }) }
  return parseStack(build, {
    onOutput,
    keep: options.keep,
    headers: headersOf(options),
    timeout: optionalDuration(options.timeout, 'timeout') ?? DEFAULT_LIMITS.timeout,
    retries: checkCount(options.retries ?? DEFAULT_LIMITS.retries, 'retries'),
    maxUnpackedSize: optionalSize(options.maxUnpackedSize, 'maxUnpackedSize') ?? DEFAULT_LIMITS.maxUnpackedSize,
  })
}

function rootsFor(keyspace: Keyspace, folders: readonly string[] | undefined): string[] {
  if (folders === undefined) return [keyspace.shared.root]
  if (!Array.isArray(folders) || folders.length === 0) throw badOption('folders', 'a list of paths', folders)
  return folders.map(folder => resolve(userPath(folder, 'A folder')))
}

export function use(
  keyspace: Keyspace,
  name: string,
  build: Build,
  given?: UseOptions,
  { holderPid, onOutput }: ForCommand = {},
): Promise<Lease> {
  return runCall(keyspace, 'use', name, given, async ({ key: fullName, options }) => {
    const { shared } = keyspace
    const { signal, onProgress, keep } = options
    const admitted = keyspace.admitted()
    const loader = loaderFor(build, options, onOutput)
    const roots = rootsFor(keyspace, options.folders)

    const restoreKept = (folder: string): Promise<boolean | undefined> =>
      runCall(admitted, 'copyTree', name, { signal }, call =>
        withTree(call, async (items, record) => {
          const recipe = recipeOf(record)
          if (recipe === undefined) return undefined
          if (recipe !== loader.id) throw conflict(name, String(recipe), loader.id)
          const restoreWith = (exact: boolean): Promise<unknown> =>
            restore(shared.root, treeOf(items, record), folder, { signal, onProgress, modes: exact, times: exact })
          await restoreWith(true).catch((error: NodeJS.ErrnoException | undefined) => {
            // The caller asked for neither times nor modes, and a share may refuse both.
            if (!/utime|chmod/.test(error?.syscall ?? '')) throw error
            return restoreWith(false)
          })
          return true
        }),
      )
    const keepTree = async (folder: string): Promise<void> => {
      await putTree(admitted, name, folder, { metadata: { recipe: loader.id }, signal, onProgress })
    }
    const occupant = keep && (await shared.find(fullName))
    if (occupant && recipeOf(occupant) === undefined) throw conflict(name, 'a put', loader.id)
    let built = false
    const held = await acquireLease(shared.root, {
      name: fullName,
      recipe: loader.id,
      roots,
      size: optionalSize(options.size, 'size'),
      umask: shared.settings.umask,
      holderPid,
      signal,
      build: async (folder, scratch) => {
        built = true
        if (await restoreKept(folder)) return
        await loader.load({ folder, scratch, signal, onProgress })
        // Now, and not at the last release: by then a holder may have changed it, or died.
        if (keep) await keepTree(folder)
      },
    })
    try {
      if (keep && !built && !(await shared.find(fullName))) await keepTree(held.path)
    } catch (error) {
      await held.release()
      throw error
    }
    return { ...held, [Symbol.asyncDispose]: held.release }
  })
}

/** Ends the hold of the first of these processes that has one. */
export async function unuse(
  keyspace: Keyspace,
  name: string,
  pids: number[],
  folders?: readonly string[],
): Promise<void> {
  for (const pid of pids)
    if (await releaseHoldOf(pid, rootsFor(keyspace, folders), keyspace.fullKey(name), keyspace.shared.settings.umask))
      return
  throw codedError('ENOENT', `Process ${pids[0]} does not hold ${describe(name)}`)
}
