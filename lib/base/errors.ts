/** Codes of the errors that hashkeep raises itself. System errors pass through with their own code. */
export type ErrorCode =
  | 'ENOENT'
  | 'EINTEGRITY'
  | 'EBADSIZE'
  | 'EBADCHECKSUM'
  | 'ENODATA'
  | 'EBADKEY'
  | 'EBADDIGEST'
  | 'EBADALGORITHM'
  | 'EBADMETADATA'
  | 'EBADDATA'
  | 'EBADOPTION'
  | 'EBADCONFIG'
  | 'EBADLOCKFILE'
  | 'EBADURL'
  | 'EBADTREE'
  | 'EBADARCHIVE'
  | 'EUNSAFEPATH'
  | 'EUNSAFECLEAN'
  | 'ETOOLARGE'
  | 'ESCHEMA'
  | 'EREADONLY'
  | 'ECLOSED'
  | 'ELOCKLOST'
  | 'EDEADLOCK'
  | 'ELEASECONFLICT'
  | 'ENOROOM'
  | 'ECOMMAND'
  | 'EHTTP'
  | 'ETRUNCATED'
  | 'ETIMEDOUT'
  | 'EREMOTE'
  | 'EREMOTEPAUSED'
  | 'EUPLOAD'
  | 'ENOLIST'
  | 'EDECRYPT'
  | 'EMISSINGPEER'

/** An error with a stable `code`, and fields that describe the cause. */
export interface HashkeepError extends Error {
  code: ErrorCode
}

/** One of ours, or the system's. */
export type AnyError = Error & { code?: string }

export function codedError<Fields extends object>(
  code: ErrorCode,
  message: string,
  fields?: Fields,
): HashkeepError & Fields {
  const error = new Error(message)
  Error.captureStackTrace(error, codedError)
  return Object.assign(error, fields, { code })
}

/** The `code` of any thrown value, if it has one. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes(codeOf(error) ?? '')
}

/** For a synchronous look that the caller can do without: any failure gives `undefined`. */
export function orUndefined<T>(look: () => T): T | undefined {
  try {
    return look()
  } catch {
    return undefined
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

export const kindOf = (value: object): string => Object.prototype.toString.call(value).slice('[object '.length, -1)

const QUOTED_LENGTH = 200

/** A short, one-line rendering of a caller's value, for an error message. */
export function describe(value: unknown): string {
  if (typeof value === 'string') {
    return JSON.stringify(value.length > QUOTED_LENGTH ? `${value.slice(0, QUOTED_LENGTH)}…` : value)
  }
  if (typeof value === 'function') return 'a function'
  if (typeof value !== 'object' || value === null) return String(value)
  if (Array.isArray(value)) return value.length === 0 ? 'an empty array' : 'an array'
  const kind = kindOf(value)
  return kind === 'Object' ? 'an object' : `an object of class ${kind}`
}

export function badOption(name: string, wanted: string, found: unknown): HashkeepError {
  return codedError('EBADOPTION', `${name} must be ${wanted}, not ${describe(found)}`, { option: name })
}

export function checkFlag(value: unknown, name: string): boolean {
  if (value != null && typeof value !== 'boolean') throw badOption(name, 'true or false', value)
  return value === true
}

export function checkCount(value: unknown, name: string): number {
  if (!Number.isSafeInteger(value) || (value as number) < 0) throw badOption(name, 'a whole number from 0 up', value)
  return value as number
}

/** The error that Node's own streams give for this. */
export function prematureClose(): Error {
  return Object.assign(new Error('The stream was closed before its end'), { code: 'ERR_STREAM_PREMATURE_CLOSE' })
}
