// What the keys of npm's cache tell about their content.
import { badOption } from '../base/errors'

const REQUEST = 'make-fetch-happen:request-cache:'
/** npm 6 also wrote `…-manifest:URL:INTEGRITY` and `packed-dir:`. */
const PACOTE = /^pacote:(?:tarball|packed-dir|\w+-manifest):(.*?)(?::sha\d+-[^:]*)?$/s

const NAME = String.raw`(?:@[^/@\s:]+/)?[^/@\s:]+`
const VERSION = String.raw`\d+\.\d+\.\d+(?:[-+][\w.+-]+)?`
const SPEC = new RegExp(`^(${NAME})(?:@(.*))?$`, 's')
const EXACT = new RegExp(`^${VERSION}$`)
const LAST_NAME = new RegExp(`/(${NAME})$`)
const TARBALL_PATHS = [
  // The usual form, whose file name may repeat the scope or leave out the name.
  new RegExp(
    String.raw`/(?<name>(?:@[^/]+/)?(?<bare>[^/]+))/(?:-|download)/(?:@[^/]+/)?(?:\k<bare>-)?(?<version>${VERSION})\.tgz$`,
  ),
  // GitHub Packages.
  new RegExp(`^/download/(?<name>${NAME})/(?<version>${VERSION})/[0-9a-f]+$`),
]

export interface PackageId {
  name: string
  /** Absent where a key names a range or a tag. */
  version?: string
}

export const isNpmKey = (key: string): boolean => key.startsWith(REQUEST) || key.startsWith('pacote:')

/** The key under which npm keeps the answer from a URL. */
export function keyOfRequest(address: string | URL, base?: string): string {
  const url = new URL(address, base)
  return `${REQUEST}${url.origin}${url.pathname}${url.search}`
}

export function requestedUrl(key: string): string | undefined {
  return key.startsWith(REQUEST) && URL.canParse(key.slice(REQUEST.length)) ? key.slice(REQUEST.length) : undefined
}

export const isExactVersion = (text: string): boolean => EXACT.test(text)

/** Splits `name` or `name@anything`. */
export function splitSpec(spec: string): { name: string; wanted?: string } | undefined {
  const [, name, wanted] = SPEC.exec(spec) ?? []
  return name ? { name, wanted } : undefined
}

/** Reads `NAME` or `NAME@VERSION`, as a user types it. */
export function parsePackage(text: string): PackageId {
  const { name, wanted } = splitSpec(text) ?? {}
  const version = wanted?.replace(/^v/, '')
  if (!name || /[*?]/.test(name) || (version !== undefined && !isExactVersion(version)))
    throw badOption('A package', 'a name, or a name and an exact version such as lodash@4.17.21', text)
  return { name, version }
}

function pathOf(url: string): string {
  const { pathname } = new URL(url)
  return pathname.replace(/%(2f|40|2b)/gi, escape => decodeURIComponent(escape))
}

export function tarballAt(url: string): Required<PackageId> | undefined {
  const path = pathOf(url)
  const found = TARBALL_PATHS.map(pattern => pattern.exec(path)?.groups).find(Boolean)
  return found && { name: found.name, version: found.version }
}

/** The package that a key's content is a version of, as far as the key alone tells. */
export function tarballOfKey(key: string): PackageId | undefined {
  const source = requestedUrl(key) ?? PACOTE.exec(key)?.[1]
  if (source === undefined) return undefined
  const spec = splitSpec(source)
  // After the name of an alias, the real package follows.
  const wanted = spec?.wanted ?? source
  if (/^https?:/.test(wanted)) return URL.canParse(wanted) ? tarballAt(wanted) : undefined
  if (wanted.startsWith('npm:')) return tarballOfKey(`pacote:tarball:${wanted.slice('npm:'.length)}`)
  if (spec?.wanted === undefined || /[:/]/.test(wanted)) return undefined
  return { name: spec.name, version: isExactVersion(wanted) ? wanted : undefined }
}

/** The package whose list of versions a registry has at this URL. Paths below `/-/` are its other services, except at GitLab. */
export function metadataAt(url: string): string | undefined {
  const path = pathOf(url)
  return /\/-\/(?!packages\/npm\/)/.test(path) ? undefined : LAST_NAME.exec(path)?.[1]
}
