// Places a package from the cache exactly as npm would unpack it, or leaves it to npm.
import { createReadStream, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { succeeds, unless } from '../../base/awaitable'
import { codedError, hasCode } from '../../base/errors'
import { parseJson } from '../../base/json'
import { Limiter } from '../../base/limiter'
import { MiB } from '../../base/units'
import { type AdaptTree, extract } from '../../cache/folders/extract'
import type { Keyspace } from '../../cache/keyspace'
import { readContent } from '../../core/content/read'
import { type PlacedFile, type PlacedItem, type Tree, withParents } from '../../folders/trees/attributes'
import { digestOf, isFile, sizeOfTree, tidyPath } from '../../folders/trees/manifest'
import { unpackedIn } from '../../folders/trees/packed-files'
import { listFolder } from '../../fs/files'
import { io } from '../../fs/io'
import type { Manifest } from '../contents'
import type { Package } from './hook'

export type Outcome = 'reused' | 'unpacked' | 'left'

const PACKAGES_AT_ONCE = 32
/** npm's tar refuses an archive as soon as it has expanded 1,000 times, and skips a path of 1,024 folders. */
const USUAL = { expansion: 100, pathLength: 1024 }
/** npm's tar reads backslashes and drive letters as Windows does, on every system. */
const WINDOWS_PATH = /\\|^[a-z]:/i
const PACKAGE_FILE = /^((?:node_modules\/(?:@[^/]+\/)?[^/]+\/)*)(package\.json|binding\.gyp)$/
const UNUSUAL_ARCHIVE = ['EBADARCHIVE', 'EBADTREE', 'EUNSAFEPATH', 'ETOOLARGE']

const unusual = (): Error => codedError('EBADARCHIVE', 'npm unpacks this archive in its own way')
const NEEDS_COPIES = new Error('The package is changed after it is unpacked')

/** npm gives files its own modes, makes no empty folder, and takes `.gitignore` for a missing `.npmignore`. */
function asNpmUnpacks(tree: Tree, { fmode, umask, bins, tarballSize }: Package): Tree {
  const files = tree.items.filter(isFile) as PlacedFile[]
  if (files.length === 0 || umask & 0o700 || sizeOfTree(files) > USUAL.expansion * tarballSize) throw unusual()
  const items = withParents(tree, files).flatMap((item): PlacedItem[] => {
    if (WINDOWS_PATH.test(item.path) || item.path.length >= USUAL.pathLength) throw unusual()
    if (item.type !== 'file') return [{ ...item, mode: 0o777 & ~umask }]
    const mode = (((item.mode ?? 0) | fmode) & ~umask) | (bins.includes(item.path) ? 0o111 : 0)
    const executable = (mode & 0o100) !== 0
    if (mode & 0o011 && !executable) throw unusual()
    const path = item.path.replace(/(?<=^|\/)\.gitignore$/, '.npmignore')
    const rival = path !== item.path && tree.items.find(other => other.path === path)
    if (rival && rival.type !== 'file') throw unusual()
    return rival ? [] : [{ ...item, path, mode, executable }]
  })
  return { ...tree, items: items.sort((a, b) => (a.path < b.path ? -1 : 1)) }
}

/** Whether a script, or npm's chmod of a bin, could change a linked file. A restore never links an executable. */
async function isChangedInPlace(root: string, { items }: Tree): Promise<boolean> {
  const files = items.filter(isFile)
  for (const file of files) {
    const [, folder, name] = PACKAGE_FILE.exec(file.path) ?? []
    if (name === 'binding.gyp') return true
    if (!name) continue
    const text = String(await readContent(unpackedIn(file) ?? root, [digestOf(file)], 'untouched'))
    const manifest = parseJson(text) as Manifest | undefined
    if (!manifest || manifest.directories?.bin) return true
    const { bin, scripts } = manifest
    if (scripts?.preinstall || scripts?.install || scripts?.postinstall) return true
    const bins = (typeof bin === 'string' ? [bin] : Object.values(bin ?? {})).map(to => folder + tidyPath(String(to)))
    if (!bins.every(to => files.some(({ path, executable }) => executable && path === to))) return true
  }
  return false
}

/** A new folder is much quicker to fill. npm makes each one beforehand, with those of nested packages in it. */
async function makeRoom(dest: string): Promise<boolean> {
  if (await succeeds(['ENOTEMPTY', 'EEXIST', 'ENOENT', 'ENOTDIR', 'EBUSY'], () => io.rmdir(dest))) return true
  return (await listFolder(dest)).every(name => name === 'node_modules')
}

export class Unpacker {
  readonly #limiter = new Limiter(PACKAGES_AT_ONCE)
  readonly #hasPatches = new Map<string, boolean>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly links: boolean,
    private readonly signal: AbortSignal,
  ) {}

  place(wanted: Package): Promise<Outcome> {
    return this.#limiter.run(async () => {
      if (!(await makeRoom(wanted.dest))) return 'left'
      return this.#extract(wanted, this.links && !(await this.#isPatched(wanted)) ? 'link' : 'copy')
    }, this.signal)
  }

  /** npm 12 writes a project's patches into the unpacked files. */
  async #isPatched({ project = '.' }: Package): Promise<boolean> {
    if (!this.#hasPatches.has(project)) {
      const text = await unless(['ENOENT'], () => readFileSync(join(project, 'package.json'), 'utf8'))
      this.#hasPatches.set(project, text?.includes('"patchedDependencies"') === true)
    }
    return this.#hasPatches.get(project) === true
  }

  async #extract(wanted: Package, mode: 'copy' | 'link'): Promise<Outcome> {
    const { keyspace, signal } = this
    const { integrity, dest, tarball } = wanted
    let outcome: Outcome = 'left'
    const adapt: AdaptTree = async (tree, { isPlain, isReused }) => {
      if (!isPlain) throw unusual()
      outcome = isReused ? 'reused' : 'unpacked'
      const adapted = asNpmUnpacks(tree, wanted)
      if (mode === 'link' && (await isChangedInPlace(keyspace.shared.root, adapted))) throw NEEDS_COPIES
      return adapted
    }
    const load = (): Uint8Array | AsyncIterable<Buffer> =>
      typeof tarball === 'string'
        ? createReadStream(tarball, { highWaterMark: Math.min(wanted.tarballSize + 1, MiB) })
        : tarball
    try {
      return (await extract(keyspace, integrity, dest, { strip: 1, mode, signal, load }, adapt)) ? outcome : 'left'
    } catch (error) {
      if (error === NEEDS_COPIES) return (await this.#extract(wanted, 'copy')) === 'left' ? 'left' : outcome
      if (hasCode(error, ...UNUSUAL_ARCHIVE)) return 'left'
      throw error
    }
  }
}
