// npm builds a git dependency at each install, with packages that the lock file does not list.
import { codedError } from '../base/errors'
import { type Manifest, type NpmEntry, manifestsIn } from './contents'
import { isNpmKey, requestedUrl, splitSpec, tarballOfKey } from './keys'
import type { NpmCache } from './lookup'

const BUILD_SCRIPTS = ['preinstall', 'install', 'postinstall', 'build', 'prepack', 'prepare']

/** `[name, spec]`, with the real name for an alias. */
type Wanted = [string, string]

function wantedBy(...lists: Manifest['dependencies'][]): Wanted[] {
  return lists
    .flatMap(list => Object.entries(list ?? {}))
    .map(([name, spec]) => {
      const alias = String(spec).startsWith('npm:') ? splitSpec(spec.slice('npm:'.length)) : undefined
      return alias ? [alias.name, alias.wanted ?? '*'] : [name, String(spec)]
    })
}

const isFromRegistry = ([, spec]: Wanted): boolean => !/[:/]/.test(spec)

/** The manifests that the build installs for, the repository's own first. None if npm only packs the commit. */
async function manifestsToBuild(cache: NpmCache, commit: string): Promise<{ manifests: Manifest[]; isWhole: boolean }> {
  const entries = cache.ofCommit(commit)
  // A host's archive is the whole repository. What npm packed may lack its workspaces.
  const archive = entries.find(({ key }) => requestedUrl(key))
  const { record } = archive ?? entries.at(0) ?? {}
  const all = record ? await manifestsIn(cache.root, record, { ...cache.options, nested: true }) : []
  if (all[0]?.workspaces) return { manifests: all, isWhole: archive !== undefined }
  return { manifests: BUILD_SCRIPTS.some(script => all[0]?.scripts?.[script]) ? [all[0]] : [], isWhole: true }
}

/** The packages that the build names itself, and that the cache has no tarball of. */
export async function missingForBuild(cache: NpmCache, commit: string): Promise<string[]> {
  const [own] = (await manifestsToBuild(cache, commit)).manifests
  if (!own || own.workspaces) return []
  return wantedBy(own.dependencies, own.devDependencies)
    .filter(
      wanted =>
        isFromRegistry(wanted) &&
        !own.optionalDependencies?.[wanted[0]] &&
        cache.named(wanted[0]).every(entry => entry.isMetadata),
    )
    .map(([name]) => name)
}

/** All cached versions of all packages that the build may ask for, since nothing here tells which it will choose. */
export async function usedByBuild(cache: NpmCache, name: string, commit: string): Promise<Set<NpmEntry>> {
  const { manifests, isWhole } = await manifestsToBuild(cache, commit)
  if (!isWhole)
    throw codedError(
      'EBADLOCKFILE',
      `npm builds the git dependency ${name} at each install, and the cache does not tell which packages its workspaces need`,
      {
        remedy: 'Nothing was removed. Shrink this cache with --max-age or --max-size instead',
      },
    )
  const used = new Set<NpmEntry>()
  const add = (manifest: Manifest, isBuilt: boolean): void => {
    const { dependencies, optionalDependencies, peerDependencies, devDependencies } = manifest
    for (const wanted of wantedBy(
      dependencies,
      optionalDependencies,
      peerDependencies,
      isBuilt ? devDependencies : {},
    )) {
      // From a URL or a repository, a package may have any name.
      const isUnnamed = !isFromRegistry(wanted) && !/^(file|workspace|link):/.test(wanted[1])
      for (const entry of [...cache.named(wanted[0]), ...(isUnnamed ? cache.entries.filter(isOutsideRegistry) : [])])
        used.add(entry)
    }
  }
  for (const manifest of manifests) add(manifest, true)
  for (const entry of used) {
    if (entry.isMetadata) continue
    const [manifest] = await manifestsIn(cache.root, entry.record, cache.options)
    if (manifest) add(manifest, isOutsideRegistry(entry))
  }
  return used
}

const isOutsideRegistry = ({ key, isMetadata }: NpmEntry): boolean => isNpmKey(key) && !isMetadata && !tarballOfKey(key)
