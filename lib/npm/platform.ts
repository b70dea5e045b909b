// Which of a lock file's packages npm installs on this machine.
import satisfies = require('semver/functions/satisfies')
import type { Manifest } from './contents'

type Allowed = string | string[]

type Place = Pick<Manifest, 'dependencies' | 'devDependencies' | 'optionalDependencies' | 'peerDependencies'> & {
  [field: string]: unknown
  os?: Allowed
  cpu?: Allowed
  libc?: Allowed
  engines?: { node?: string }
  peerDependenciesMeta?: Record<string, { optional?: boolean } | undefined>
}

/** A lock file's `packages`, by their folders. */
export type Places = Record<string, Place>

let libc: string | undefined

function libcHere(): string | undefined {
  if (process.platform !== 'linux') return undefined
  // Or the report would look up the names of open sockets.
  const report = Object.assign(process.report, { excludeNetwork: true })
  return (libc ??= (report.getReport() as { header: { glibcVersionRuntime?: string } }).header.glibcVersionRuntime
    ? 'glibc'
    : 'musl')
}

function allows(allowed: Allowed | undefined, actual: () => string | undefined): boolean {
  const names = [allowed ?? []].flat().map(String)
  if (names.length === 0 || names.join() === 'any') return true
  const value = actual()
  return (
    value !== undefined &&
    !names.includes(`!${value}`) &&
    (names.includes(value) || names.every(name => name.startsWith('!')))
  )
}

function suits({ os, cpu, libc: wantedLibc, engines }: Place): boolean {
  return (
    allows(os, () => process.platform) &&
    allows(cpu, () => process.arch) &&
    allows(wantedLibc, libcHere) &&
    (!engines?.node || satisfies(process.version, engines.node, { includePrerelease: true }))
  )
}

/** The places that Node would find these names at, from `from`. */
function locate(places: Places, from: string, names: string[]): string[] {
  const parts = from.split('/')
  const folders = [...parts.map((_part, at) => `${parts.slice(0, parts.length - at).join('/')}/`), '']
  return names.flatMap(
    name => folders.map(folder => `${folder}node_modules/${name}`).find(place => places[place]) ?? [],
  )
}

function edgesOf(places: Places, from: string): { required: string[]; optional: string[] } {
  const { dependencies, peerDependencies, peerDependenciesMeta, optionalDependencies } = places[from]
  const optional = Object.keys(optionalDependencies ?? {})
  const peers = Object.keys(peerDependencies ?? {}).filter(name => !peerDependenciesMeta?.[name]?.optional)
  const required = [...Object.keys(dependencies ?? {}), ...peers].filter(name => !optional.includes(name))
  return { required: locate(places, from, required), optional: locate(places, from, optional) }
}

/** An optional package is skipped if it or one that it requires is for another platform, or if only skipped ones want it. */
export function installedHere(places: Places): Set<string> {
  const all = Object.keys(places).filter(place => !places[place].extraneous)
  const edges = new Map(all.map(place => [place, edgesOf(places, place)]))
  const optional = all.filter(place => places[place].optional)
  const skipped = new Set(optional.filter(place => !suits(places[place])))
  for (const place of skipped)
    for (const other of optional) if (edges.get(other)?.required.includes(place)) skipped.add(other)
  const installed = new Set(all.filter(place => !places[place].optional))
  for (const place of installed)
    for (const next of Object.values(edges.get(place) ?? {}).flat()) if (!skipped.has(next)) installed.add(next)
  return installed
}
