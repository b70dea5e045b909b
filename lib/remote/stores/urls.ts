// No message here quotes the URL: in a malformed one, any part could be a piece of a password.
import { codedError } from '../../base/errors'

export function badUrl(problem: string): Error {
  return codedError('EBADURL', `Bad remote URL: ${problem}`)
}

/** Parses the URL of a server, which must have one of `schemes` and no query parameter outside `parameters`. */
export function parseServerUrl(text: string | URL, schemes: string[], parameters: string[] = []): URL {
  const encodingHint = 'percent-encode any "/", "?", "#" or "@" in a user name, password or path'
  if (!URL.canParse(String(text))) throw badUrl(`it cannot be parsed; ${encodingHint}`)
  const url = new URL(text)
  if (!schemes.includes(url.protocol)) throw badUrl(`it must start with ${schemes.join('// or ')}//`)
  // An unencoded "/" in a password ends the host early, and the rest of the password would pass for a path.
  if (`${url.pathname}${url.search}${url.hash}`.includes('@')) throw badUrl(`"@" follows the host; ${encodingHint}`)
  if (url.hostname === '') throw badUrl('it has no host')
  if (url.hash !== '') throw badUrl(`it has a fragment; ${encodingHint}`)
  if ([...url.searchParams.keys()].some(name => !parameters.includes(name))) {
    throw badUrl(`it has an unknown query parameter; ${url.protocol} takes ${parameters.join(', ') || 'none'}`)
  }
  return url
}

export function decodePart(part: string): string {
  try {
    return decodeURIComponent(part)
  } catch {
    throw badUrl('it has a "%" that starts no valid escape; write it as %25')
  }
}

export function booleanParameter(url: URL, name: string): boolean | undefined {
  const value = url.searchParams.get(name)
  if (value === null) return undefined
  if (value !== 'true' && value !== 'false') throw badUrl(`${name} must be true or false`)
  return value === 'true'
}
