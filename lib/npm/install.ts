// What an install by npm, pnpm, Yarn or Bun depends on, and what it writes.
import { execFile } from 'node:child_process'
import { hash } from 'node:crypto'
import { existsSync, readFileSync, realpathSync } from 'node:fs'
import { basename, join, resolve } from 'node:path'
import { promisify } from 'node:util'
import { codedError } from '../base/errors'
import { launchOf } from '../base/launch'
import { pathFrom, realPathOf } from '../fs/paths'
import { FOLDER_FLAGS, LOCKFILES, isOutside, surveyProject } from './install-inputs'
import { type Setting, flagValue, hasPasswordInUrl, readSettings, settingFacts, settingIn } from './install-settings'
import { type Manager, type ManagerName, findRoot, foldersUp, readManifest, workspacesOf } from './workspaces'

export interface Install {
  /** The root of the workspaces. `inputs` and `outputs` are literal paths from it, with `/`. */
  root: string
  /** Files that exist. */
  inputs: string[]
  /** Folders and files, which the install may or may not make. */
  outputs: string[]
  /** Names of files that may hold a token, and that a manager may copy into the outputs with a local package. */
  secrets: string[]
  /** The lock files, which managers write again unchanged, and the programs, whose mode they set again. */
  rewritten: string[]
  /** The managers' own caches within the project. */
  caches: string[]
  /** The local packages outside the project. */
  linked: string[]
  /** All else that belongs in the key. It holds no credentials. */
  facts: Record<string, string>
}

const MANAGERS = Object.keys(LOCKFILES) as ManagerName[]

const PNP_OUTPUTS = ['.pnp.cjs', '.pnp.js', '.pnp.loader.mjs', '.pnp.data.json']
const CACHE_SETTINGS = ['cache', 'cache-dir', 'cache-folder', 'store-dir', 'global-folder']
const CACHE_VARIABLES = [
  'HOME',
  'XDG_CACHE_HOME',
  'XDG_DATA_HOME',
  'COREPACK_HOME',
  'PNPM_HOME',
  'BUN_INSTALL_CACHE_DIR',
  'CYPRESS_CACHE_FOLDER',
  'PLAYWRIGHT_BROWSERS_PATH',
]
const cannotSave = (what: string): Error => codedError('EBADCONFIG', `--install cannot save ${what}`)

/** The manager that the command names, and the words that start it, such as `corepack pnpm`. */
function managerIn(command: string[], cwd: string): { name: ManagerName; launcher: string[] } {
  const nameOf = (word: string): ManagerName | undefined =>
    MANAGERS.find(name => new RegExp(`^${name}(pkg|-cli|-[\\d.]+)?(@.*|\\.\\w+)?$`, 'i').test(basename(word)))
  for (const [at, word] of command.entries()) {
    const name = nameOf(word)
    // Another program would take `--version` for an argument, and do its work.
    const isLauncher = at === 0 || /^(corepack|npx|bunx|node)(\.\w+)?$/.test(basename(command[0]))
    if (name) return { name, launcher: isLauncher ? command.slice(0, at + 1) : [name] }
  }
  for (const folder of foldersUp(cwd)) {
    const name =
      nameOf(String(readManifest(folder).packageManager)) ??
      MANAGERS.find(each => LOCKFILES[each].some(file => existsSync(join(folder, file))))
    if (name) return { name, launcher: [name] }
  }
  return { name: 'npm', launcher: ['npm'] }
}

async function ask(command: string[], cwd: string, env: NodeJS.ProcessEnv): Promise<string> {
  const asking = promisify(execFile)(...launchOf(command, { cwd, env }))
  asking.child.stdin?.end()
  return (await asking).stdout.trim().split('\n').at(-1) ?? ''
}

type NodeFacts = { program: string; abi: string; libc?: string }

/** On one line, since `node` may be a batch file. */
const ABOUT_NODE = `process.report.excludeNetwork = true, JSON.stringify({
  program: process.execPath,
  abi: [process.versions.modules, process.platform, process.arch].join(' '),
  libc: process.platform === 'linux' ? process.report.getReport().header.glibcVersionRuntime : 'system' })`.replaceAll(
  '\n',
  '',
)

/** Asks the Node on the command's PATH, which builds the addons and need not be the one that runs hashkeep. */
async function aboutNode(cwd: string, env: NodeJS.ProcessEnv): Promise<NodeFacts> {
  const about = (program: string): Promise<string> => ask([program, '-p', ABOUT_NODE], cwd, env)
  const answer = await about('node').catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error
    return about(process.execPath)
  })
  return JSON.parse(answer) as NodeFacts
}

/** What the install writes besides each `node_modules`. Plug'n'Play reaches a global cache by no link that a save could see. */
function otherOutputs({ isBerry, version }: Manager, setting: Setting): string[] {
  if (!isBerry) return [setting('virtual-store-dir') ?? [], setting('node-linker') === 'pnp' ? PNP_OUTPUTS : []].flat()
  const state = setting('install-state-path') ?? '.yarn/install-state.gz'
  if ((setting('node-linker') ?? 'pnp') !== 'pnp') return [state]
  if (/^(true|1)$/.test(setting('enable-global-cache') ?? String(parseInt(version) >= 4)))
    throw cannotSave("packages that stay in Yarn's global cache; set YARN_ENABLE_GLOBAL_CACHE=false for this job")
  const folders = [setting('cache-folder') ?? '.yarn/cache', setting('pnp-unplugged-folder') ?? '.yarn/unplugged']
  return [state, ...PNP_OUTPUTS, ...folders]
}

/** Describes the install that `command` would make in `cwd`. It changes nothing. */
export async function describeInstall(cwd: string, command: string[], env: NodeJS.ProcessEnv): Promise<Install> {
  if (command.includes('-g') || command.includes('--global') || flagValue(command, '--location') === 'global')
    throw codedError('EBADOPTION', '--install is for the packages of a project, not for global ones')
  if (command.some(word => /(^|[\s;&|(])(cd|pushd)\s/.test(word)))
    throw cannotSave('a command that changes its folder; run hashkeep in that folder')
  const folder = flagValue(command, ...FOLDER_FLAGS)
  const start = realpathSync(resolve(cwd, folder ?? '.'))
  const { name, launcher } = managerIn(command, start)
  const isAlone = command.includes('--ignore-workspace')
  // With --prefix, npm looks for no workspace root above.
  const root = isAlone || (name === 'npm' && folder) ? start : findRoot(start, name)
  if (![root, start].some(each => LOCKFILES[name].some(file => existsSync(join(each, file)))))
    throw codedError(
      'EBADLOCKFILE',
      `--install needs ${LOCKFILES[name].join(' or ')} in ${root}, or each install may choose other versions`,
    )
  const program = /[/\\]/.test(launcher[0]) ? resolve(cwd, launcher[0]) : launcher[0]
  const [version, node] = await Promise.all([
    ask([program, ...launcher.slice(1), '--version'], launcher.length > 1 ? cwd : root, env),
    aboutNode(root, env),
  ])
  const manager = { name, version, isBerry: name === 'yarn' && parseInt(version) >= 2, program: node.program }
  const sources = readSettings(manager, root, command, env)
  const setting = settingIn(command, sources)
  // The managers write the registry's URL into node_modules.
  if (hasPasswordInUrl(sources))
    throw cannotSave("an install from a registry whose URL has credentials; set them as the registry's token instead")

  const workspaces = [root, ...(isAlone ? [] : workspacesOf(root, name))]
  const { packages, installed, files, bins, copiedSettings } = surveyProject(workspaces, manager, setting, sources)
  const modules = setting('modules-dir') ?? setting('modules-folder') ?? 'node_modules'
  const written = [...installed.map(each => resolve(each, modules)), ...otherOutputs(manager, setting)]
  const outputs = [...new Set(written.map(path => pathFrom(root, resolve(root, path))))].sort()
  const stray = outputs.find(path => path === '' || isOutside(path))
  if (stray !== undefined) throw cannotSave(`${resolve(root, stray)}, which is not inside ${root}`)
  if (manager.isBerry && outputs.includes(PNP_OUTPUTS[0]) && copiedSettings.length > 0)
    throw cannotSave(`a local package with its own ${copiedSettings[0]}, which Yarn would zip with any token in it`)
  const isInOutput = (path: string): boolean => outputs.some(output => path.startsWith(`${output}/`))
  const inputs = files.map(file => pathFrom(root, file)).filter(path => !isInOutput(path))

  const facts: Record<string, string> = {
    'package manager': `${name} ${version}`,
    'Node ABI': node.abi,
    libc: node.libc === 'system' ? node.libc : node.libc ? `glibc ${node.libc}` : 'musl',
    NODE_ENV: env.NODE_ENV ?? '',
    ...settingFacts(sources),
  }
  // pnpm writes absolute paths into its launchers, and on Windows every manager links by absolute path.
  if (name === 'pnpm' || process.platform === 'win32') facts['project folder'] = root
  for (const path of bins) facts[`bin ${pathFrom(root, path)}`] = 'exists'
  for (const path of inputs.filter(isOutside).sort())
    facts[`file ${path}`] = hash('sha256', readFileSync(resolve(root, path)))
  // Some CI services keep only what is inside the project, so jobs put the caches there.
  const berryCache = manager.isBerry && '.yarn/cache'
  const caches = [...CACHE_SETTINGS.map(setting), ...CACHE_VARIABLES.map(each => env[each]), berryCache]
    .flatMap(path => (path ? [root, cwd].map(base => pathFrom(root, realPathOf(resolve(base, path)))) : []))
    .filter(path => path !== '' && !isOutside(path))
  const locks = files.filter(file => Object.values(LOCKFILES).flat().includes(basename(file)))
  return {
    root,
    secrets: copiedSettings,
    rewritten: [...locks, ...bins].map(file => pathFrom(root, file)),
    caches: [...new Set(caches)],
    linked: packages.map(each => pathFrom(root, each)).filter(isOutside),
    inputs: inputs.filter(path => !isOutside(path)).sort(),
    outputs: outputs.filter(path => !isInOutput(path)),
    facts,
  }
}
