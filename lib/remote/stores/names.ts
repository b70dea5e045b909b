import { codedError, describe } from '../../base/errors'

// A backslash separates folders on Windows. S3's XML cannot carry control characters, nor UTF-8 a lone surrogate.
const FORBIDDEN_CHARACTERS = /[\\\p{Cc}\p{Cs}]/u
const FORBIDDEN_SEGMENT = /(^|\/)\.{0,2}(\/|$)/

export function isName(name: unknown): name is string {
  return typeof name === 'string' && !FORBIDDEN_CHARACTERS.test(name) && !FORBIDDEN_SEGMENT.test(name)
}

/** Returns `name` if it is a relative path that stays below any root it is joined to. */
export function checkName(name: string): string {
  if (isName(name)) return name
  const rule = 'a relative path without empty, "." or ".." segments, backslashes or control characters'
  throw codedError('EUNSAFEPATH', `An object name must be ${rule}, not ${describe(name)}`)
}

/** Returns `prefix` if some name can start with it. */
export function checkPrefix(prefix: string): string {
  if (typeof prefix === 'string' && isName(`${prefix}x`)) return prefix
  throw codedError('EUNSAFEPATH', `No object name can start with ${describe(prefix)}`)
}

/** `'a/b'` and `'a/b/'` both give `'a/b/'`; the empty string stays empty. */
export function asFolder(prefix: string): string {
  return checkPrefix(prefix) === '' || prefix.endsWith('/') ? prefix : `${checkName(prefix)}/`
}
