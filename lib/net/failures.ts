// The one classification of failures. A backend whose errors say more than a status or a code has a table of its own.
import { codeOf } from '../base/errors'
import { SECOND } from '../base/units'

export interface Failure {
  /**
   * - `passing`: the service is down or busy. The call is retried, and a run of these pauses the remote.
   * - `object`: may be about this object alone. It is retried, and pauses the remote only if other names fail too.
   * - `final`: asking again would only repeat it. It fails that one call.
   */
  kind: 'passing' | 'object' | 'final'
  /** The milliseconds that the cause can last. An upload keeps trying for that long. Default: only the usual retries. */
  lasts?: number
  /** `lasts` holds only for a remote that has answered before, because a wrong address gives the same error. */
  ifWasUp?: boolean
}

/** The first row that matches counts. */
export type FailureTable = readonly (readonly [pattern: RegExp, failure: Failure, hint?: string])[]

export const PASSING: Failure = { kind: 'passing' }
export const OBJECT: Failure = { kind: 'object' }
export const FINAL: Failure = { kind: 'final' }
/** Final for this process's credentials, which says nothing of another's. */
export const DENIED: Failure = { kind: 'final' }
/** R2 and Google Cloud Storage take one write a second to each object, and a dozen jobs may want their turn at one key. */
export const WRITE_LIMIT: Failure = { kind: 'object', lasts: 30 * SECOND }
/** By default, a Redis cluster waits 15 seconds before it elects a new master, and MongoDB 10. */
export const FAILOVER: Failure = { kind: 'passing', lasts: 20 * SECOND }
/** How long a gateway may need to find another server. */
const GATEWAY_MS = 10 * SECOND

/** By HTTP status. */
const HTTP_FAILURES: FailureTable = [
  [/^(501|505|507)$/, FINAL], // Not implemented, and no room.
  [/^408$/, PASSING],
  [/^429$/, WRITE_LIMIT],
  [/^503$/, { kind: 'passing', lasts: GATEWAY_MS, ifWasUp: true }],
  [/^50[24]$/, { kind: 'object', lasts: GATEWAY_MS, ifWasUp: true }], // A gateway may have lost only one shard.
  [/^5/, OBJECT],
  [/^/, FINAL],
]

const UNREACHABLE = /^E(CONN|TIMEDOUT|HOST|NET|PIPE|NOTFOUND|AI_AGAIN)/

/** By error code: ours, the network's, and a folder's. */
const CODE_FAILURES: FailureTable = [
  [/^E(BAD[A-Z]+|INTEGRITY|READONLY|NOLIST|DECRYPT|TOOLARGE|MISSINGPEER|CLOSED|UNSAFEPATH|REMOTEPAUSED)$/, FINAL],
  [UNREACHABLE, PASSING],
  [/^E(NOSPC|DQUOT|ACCES|ROFS|FBIG|NAMETOOLONG|LOOP)$/, FINAL],
  [/^E(MFILE|NFILE|NOMEM|TRUNCATED)$/, PASSING],
  // EIO, ESTALE, and Windows' EBUSY and EPERM may come from one file or the whole mount, like any unknown error.
  [/^/, OBJECT],
]

const lookUp = (table: FailureTable, text: string): Failure | undefined =>
  table.find(([pattern]) => pattern.test(text))?.[1]

const classified = new WeakMap<object, Failure>()

/** Gives `error` the row of a backend's table that matches `text`. If none does, its status or code decides. */
export function classify<Failed extends Error>(error: Failed, table: FailureTable, text: string): Failed {
  const failure = lookUp(table, text)
  if (!failure) return error
  classified.set(error, failure)
  return Object.assign(error, { transient: failure.kind !== 'final' })
}

/** An error from any store may also say for itself, in `transient`, whether asking again can help. */
export function failureOf(error: unknown): Failure {
  const { transient } = (error ?? {}) as { transient?: boolean }
  if (transient !== undefined) return transient ? (classified.get(error as object) ?? PASSING) : FINAL
  const status = statusOf(error) ?? 0
  return (status >= 300 ? lookUp(HTTP_FAILURES, String(status)) : lookUp(CODE_FAILURES, codeOf(error) ?? '')) as Failure
}

export const isTransient = (error: unknown): boolean => failureOf(error).kind !== 'final'

export const isDenial = (error: unknown): boolean =>
  classified.get(error as object) === DENIED || codeOf(error) === 'EACCES'

/** Whether the error means that nothing answered. */
export const isUnreachable = (error: unknown): boolean => UNREACHABLE.test(codeOf(error) ?? '')

export function statusOf(error: unknown): number | undefined {
  const status = (error as { status?: unknown } | undefined)?.status
  return typeof status === 'number' ? status : undefined
}
