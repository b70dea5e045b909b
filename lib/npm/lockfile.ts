// Reads a package-lock.json or npm-shrinkwrap.json, and tells which of its packages npm installs on this machine.
// Whatever it cannot fully understand is an error.
import { basename, dirname, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { checkEngine, checkPlatform } from 'npm-install-checks'
import { codedError, describe, messageOf } from '../base/errors'
import { pastingFault, readText } from '../base/text-file'
import { type Digest, parseIntegrity } from '../format/digest'
import { userPath } from '../fs/paths'
import type { Manifest } from './contents'
import { isExactVersion, splitSpec, tarballAt } from './keys'
import type { DependencyType, NpmSettings } from './settings'
import type { Fields } from './workspaces'

/** Where npm gets a package from. A repository with a `path` is on this machine. */
export type Source =
  | { type: 'registry' }
  | { type: 'url'; url: string }
  | { type: 'file'; path: string }
  | { type: 'git'; url: string; commit: string; path?: string }

export interface LockedPackage {
  /** The package's own name, not that of an alias. */
  name: string
  version?: string
  source: Source
  digests: Digest[]
  /** False if npm does not install it on the platform that it is set for, or if the lock file does not tell. */
  isInstalled: boolean
  isOptional: boolean
}

export interface Lockfile {
  path: string
  /** The file is of version 1, for which npm also asks the registry about each package. */
  isOld: boolean
  settings: NpmSettings
  packages: LockedPackage[]
}

const GIT = /^(git(\+\w+)?|ssh|github|gitlab|bitbucket|gist|sourcehut):/
const TARBALL_FILE = /\.(tgz|tar(\.gz)?)$/i
const MAX_NESTING = 200

const problem = (message: string): Error => codedError('EBADLOCKFILE', message)

function fieldsOf(value: unknown, what: string): Fields {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw problem(`${what} should be an object, but is ${describe(value)}`)
  return value as Fields
}

function textOf(fields: Fields, field: string, location: string): string | undefined {
  const value = fields[field]
  // Old versions of npm wrote `false` for none.
  if (value == null || value === false || value === '') return undefined
  if (typeof value !== 'string') throw problem(`the ${field} of ${location} should be text, but is ${describe(value)}`)
  // No name, URL or path holds a NUL or half a character, and Node refuses them.
  if (/\0|%00|\p{Surrogate}/u.test(value))
    throw problem(`the ${field} of ${location} has a character that is not allowed`)
  return value
}

/** Other tools' lock files, by their content. Those of Bun and vlt would pass for npm's, with no packages. */
const OTHER_TOOLS: [string, RegExp][] = [
  ['Yarn or pnpm', /^(# yarn lockfile|__metadata:|lockfileVersion:)/m],
  ['Bun', /^#!\/usr\/bin\/env bun|^\s*{\s*"lockfileVersion":\s*\d+,\s*("configVersion":\s*\d+,\s*)?"workspaces":/],
  ['Deno', /^\s*{\s*"version":\s*"\d",\s*"(specifiers|remote|redirects|packages|npm|jsr|workspace)":/],
  ['vlt', /^\s*{\s*"lockfileVersion":\s*\d+,\s*"(options|nodes)":/],
]

function parse(text: string): Fields {
  if (/^(<{7}|>{7}) /m.test(text))
    throw problem("it has the marks of a merge conflict, which 'npm install' can resolve")
  const [tool] = OTHER_TOOLS.find(([, pattern]) => pattern.test(text)) ?? []
  if (tool) throw problem(`it is a lock file of ${tool}, and only npm's can be read`)
  let value: unknown
  try {
    value = JSON.parse(text.trim())
  } catch (error) {
    throw problem(pastingFault(text) ?? `it is not valid JSON (${messageOf(error)})`)
  }
  return fieldsOf(value, 'its content')
}

/** Gives version 1's nested `dependencies` the form of the later `packages`. */
function flatten(dependencies: unknown, parent: string, locations: PackagesByLocation, depth = 0): PackagesByLocation {
  if (depth > MAX_NESTING) throw problem(`its dependencies are nested more than ${MAX_NESTING} deep`)
  const byFolder = fieldsOf(dependencies ?? {}, `the dependencies of ${parent || 'the project'}`)
  for (const [folder, value] of Object.entries(byFolder)) {
    const location = `${parent && `${parent}/`}node_modules/${folder}`
    const old = fieldsOf(value, location)
    // Its version may also be an alias, a URL or a path.
    const spec = textOf(old, 'version', location)
    const alias = spec?.startsWith('npm:') ? splitSpec(spec.slice('npm:'.length)) : undefined
    const isSource = !alias && spec?.includes(':')
    locations[location] = {
      name: alias?.name,
      version: isSource ? undefined : (alias?.wanted ?? spec),
      resolved: isSource ? spec : old.resolved,
      link: spec?.startsWith('file:') && !TARBALL_FILE.test(spec),
      integrity: old.integrity,
      inBundle: old.bundled,
      dev: old.dev,
      optional: old.optional,
      extraneous: old.extraneous,
    }
    flatten(old.dependencies, location, locations, depth + 1)
  }
  return locations
}

function sourceOf(resolved: string | undefined, location: string, folder: string): Source {
  if (resolved === undefined) return { type: 'registry' }
  const [, url, commit] = /^(.*)#([0-9a-f]{40,64})(?:::.*)?$/s.exec(resolved) ?? []
  if (GIT.test(resolved)) {
    if (!commit) throw problem(`${location} comes from git, but names no commit`)
    const isLocal = url.startsWith('git+file://') && URL.canParse(url) && !new URL(url.slice('git+'.length)).host
    return { type: 'git', url, commit, path: isLocal ? fileURLToPath(url.slice('git+'.length)) : undefined }
  }
  if (/^https?:/.test(resolved) && URL.canParse(resolved)) return { type: 'url', url: resolved }
  if (resolved.startsWith('file:')) return { type: 'file', path: resolve(folder, resolved.slice('file:'.length)) }
  throw problem(
    `${location} comes from a kind of source that is not known: ${describe(resolved.replace(/[/@].*/s, '…'))}`,
  )
}

/** A package that arrives inside another's tarball. The project's own bundle is fetched like any dependency. */
function isInAnotherPackage(locations: PackagesByLocation, location: string): boolean {
  const { inBundle, resolved, integrity } = locations[location]
  const outermost = /^(.*?node_modules\/.*?)\/node_modules\//.exec(location)?.[1]
  return Boolean(inBundle && ((!resolved && !integrity) || (outermost && !locations[outermost]?.inBundle)))
}

/** `devOptional` marks what both development and an optional package need, and nothing else does. */
const isOmitted = (fields: Fields, omit: DependencyType[]): boolean =>
  omit.some(type => fields[type]) || (Boolean(fields.devOptional) && omit.includes('dev') && omit.includes('optional'))

function packagesOf(
  locations: PackagesByLocation,
  folder: string,
  isOld: boolean,
  settings: NpmSettings,
): LockedPackage[] {
  const installed = installedHere(locations, settings)
  return Object.entries(locations).flatMap(([location, fields]): LockedPackage[] => {
    // The other locations are the project and its workspaces.
    const installedAs = /^(?:.*\/)?node_modules\/(.+)$/s.exec(location)?.[1]
    if (!installedAs || fields.link || isInAnotherPackage(locations, location)) return []
    if (isOmitted(fields, settings.omit)) return []
    const [name, version, resolved, integrity] = ['name', 'version', 'resolved', 'integrity'].map(field =>
      textOf(fields, field, location),
    )
    const digests = parseIntegrity(integrity ?? '')
    if (integrity !== undefined && digests.length === 0)
      throw problem(`the integrity of ${location} is not a valid hash`)
    const source = sourceOf(resolved, location, folder)
    // npm leaves such a stub for an optional package that it could not get.
    if (source.type === 'registry' && version === undefined && fields.optional) return []
    if (source.type === 'registry' && !isExactVersion(version ?? ''))
      throw problem(`${location} has neither an exact version nor a source`)
    const atUrl = source.type === 'url' ? tarballAt(source.url) : undefined
    const isOptional = Boolean(fields.optional)
    const isInstalled = installed.has(location) && !(isOld && isOptional)
    const id = { name: name ?? atUrl?.name ?? installedAs, version: version ?? atUrl?.version }
    return [{ ...id, source, digests, isInstalled, isOptional }]
  })
}

function interpret(content: Fields, path: string, settings: NpmSettings): Lockfile {
  const { lockfileVersion: version, packages, dependencies } = content
  const hasTree = Object.values(dependencies ?? {}).some(each => typeof each === 'object')
  if (version === undefined && !packages && (hasTree || basename(path) === 'npm-shrinkwrap.json'))
    throw problem("it is a shrinkwrap file of npm 4 or older, with no lockfileVersion; 'npm install' updates it")
  if (version === undefined)
    throw problem(
      basename(path) === 'package.json'
        ? 'it is a package.json, which has no lockfileVersion; name the package-lock.json beside it'
        : "it has no lockfileVersion, so it is not one of npm's lock files, such as package-lock.json",
    )
  if (content.workspaces !== undefined) throw problem("it is a lock file of Bun, and only npm's can be read")
  if (![1, 2, 3, 4].includes(version as number))
    throw problem(`its lockfileVersion is ${describe(version)}, and only 1 to 4 can be read`)
  const isOld = version === 1 && packages === undefined
  const locations = isOld
    ? flatten(dependencies, '', {})
    : (fieldsOf(packages, 'its field "packages"') as PackagesByLocation)
  for (const [location, fields] of Object.entries(locations)) fieldsOf(fields, location || 'the project')
  const { dependencies: needed, devDependencies, optionalDependencies } = locations[''] ?? {}
  const lost = Object.keys({ ...needed, ...devDependencies }).find(
    name => !locations[`node_modules/${name}`] && !optionalDependencies?.[name],
  )
  if (lost) throw problem(`the project depends on ${lost}, which the file does not list; 'npm install' updates it`)
  return { path, isOld, settings, packages: packagesOf(locations, dirname(path), isOld, settings) }
}

/** `settingsIn` gives npm's settings for the project's folder. The packages that they omit are left out. */
export function readLockfile(
  file: string,
  settingsIn: (folder: string) => NpmSettings = () => ({ omit: [], registries: {} }),
): Lockfile {
  const path = userPath(file, 'The lock file')
  // All that matters in it is ASCII, so a description in an old code page does no harm.
  const text = readText(path)
  const settings = settingsIn(dirname(path))
  try {
    return interpret(parse(text), path, settings)
  } catch (cause) {
    // Nothing above touches the disk, so every failure lies in the text.
    throw codedError('EBADLOCKFILE', `Cannot use the lock file ${path}: ${messageOf(cause)}`, { path, cause })
  }
}

type LockEntry = Pick<Manifest, 'dependencies' | 'devDependencies' | 'optionalDependencies' | 'peerDependencies'> & {
  [field: string]: unknown
  peerDependenciesMeta?: Record<string, { optional?: boolean } | undefined>
}

/** A lock file's `packages`, by their folders. */
export type PackagesByLocation = Record<string, LockEntry>

/** Like npm, this skips an optional package whose checks fail for any reason, a malformed field included. */
function suitsThisMachine(locked: LockEntry, { npmVersion, os, cpu, libc }: NpmSettings): boolean {
  try {
    checkEngine(locked, npmVersion ?? null, process.version)
    checkPlatform(locked, false, { os, cpu, libc })
    return true
  } catch {
    return false
  }
}

/** The locations that Node would find these names at, from `from`. */
function locate(locations: PackagesByLocation, from: string, names: string[]): string[] {
  const parts = from.split('/')
  const folders = [...parts.map((_part, at) => `${parts.slice(0, parts.length - at).join('/')}/`), '']
  return names.flatMap(
    name => folders.map(folder => `${folder}node_modules/${name}`).find(location => locations[location]) ?? [],
  )
}

function edgesOf(locations: PackagesByLocation, from: string): { required: string[]; optional: string[] } {
  const { dependencies, peerDependencies, peerDependenciesMeta, optionalDependencies } = locations[from]
  const optional = Object.keys(optionalDependencies ?? {})
  const peers = Object.keys(peerDependencies ?? {}).filter(name => !peerDependenciesMeta?.[name]?.optional)
  const required = [...Object.keys(dependencies ?? {}), ...peers].filter(name => !optional.includes(name))
  return { required: locate(locations, from, required), optional: locate(locations, from, optional) }
}

/** An optional package is skipped if it or one that it requires is for another platform, or if only skipped ones want it. */
function installedHere(locations: PackagesByLocation, settings: NpmSettings): Set<string> {
  const all = Object.keys(locations).filter(location => !locations[location].extraneous)
  const edges = new Map(all.map(location => [location, edgesOf(locations, location)]))
  const optional = all.filter(location => locations[location].optional)
  const skipped = new Set(optional.filter(location => !suitsThisMachine(locations[location], settings)))
  for (const location of skipped)
    for (const other of optional) if (edges.get(other)?.required.includes(location)) skipped.add(other)
  const installed = new Set(all.filter(location => !locations[location].optional))
  for (const location of installed)
    for (const next of Object.values(edges.get(location) ?? {}).flat()) if (!skipped.has(next)) installed.add(next)
  return installed
}
