// Whole installs of this project's own tools, each by a process of its own into a new project.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const path = require('node:path')
const { hostPath } = require('../../test/support/hosts')
const { CLI, ROOT, run } = require('../../test/support/processes')
const { packageProject } = require('../package-project')

const support = () => require('../../test/support/npm')
const NODE = process.execPath
const NPM_CI = ['ci', '--ignore-scripts']
const PNPM_SETTINGS = 'nodeLinker: hoisted\nupdateNotifier: false\nminimumReleaseAge: 0\n'

const pnpm = (...program) => ({
  needs: program.at(-1),
  lock: 'pnpm-lock.yaml',
  files: { 'pnpm-workspace.yaml': PNPM_SETTINGS },
  convert: [...program, 'import'],
  command: ({ home }) => [...program, 'install', '--frozen-lockfile', '--ignore-scripts', `--store-dir=${home}/store`],
})
const BUN = hostPath('@oven/bun-linux-x64/bin/bun')

/** `convert` makes the tool's own `lock` from npm's. All that a tool keeps between installs is in `home`. */
const TOOLS = {
  'hashkeep npm ci': { command: () => [NODE, CLI, 'npm', ...NPM_CI] },
  'npm ci': { command: () => [NODE, path.join(support().stockNpm(), 'bin/npm-cli.js'), ...NPM_CI] },
  hashkeep: { command: ({ installer, home }) => [NODE, installer, '.', `${home}/store`] },
  'pnpm 10': pnpm(NODE, hostPath('pnpm/bin/pnpm.cjs')),
  'pnpm 12': pnpm(hostPath('@pnpm/exe.linux-x64/pnpm')),
  Bun: {
    needs: BUN,
    lock: 'bun.lock',
    convert: [BUN, 'install', '--lockfile-only', '--ignore-scripts'],
    command: () => [BUN, 'install', '--frozen-lockfile', '--ignore-scripts', '--linker=hoisted'],
  },
  floor: { command: ({ home }) => [NODE, path.join(__dirname, '../install-floor.js'), '.', `${home}/store`] },
}

const isInstalled = name => !TOOLS[name].needs || fs.existsSync(TOOLS[name].needs)

/** Runs a tool with none of this machine's settings, and with the registry as its only server. */
function runTool([program, ...args], { cwd, home, url }) {
  const inherited = Object.keys(process.env).filter(name => /^(XDG_|PNPM_|BUN_|CI$)|_proxy$/i.test(name))
  const env = {
    ...Object.fromEntries(inherited.map(name => [name, undefined])),
    ...support().npmEnv(path.join(home, 'npm'), { url }),
    HOME: home,
    HASHKEEP_CACHE: path.join(home, 'store'),
    DO_NOT_TRACK: '1',
  }
  fs.mkdirSync(home, { recursive: true })
  return run(program, args, { cwd, env, input: '' })
}

function newProject(name, from, { dir, url }) {
  const cwd = fs.mkdtempSync(path.join(dir, 'project-'))
  fs.cpSync(from, cwd, { recursive: true })
  for (const [file, text] of Object.entries({ '.npmrc': `registry=${url}/\n`, ...TOOLS[name].files }))
    fs.writeFileSync(path.join(cwd, file), text)
  return cwd
}

/** A folder with the manifest and the lock file that this tool installs from. */
async function sourceFor(name, { project, dir, url }) {
  const { lock, convert } = TOOLS[name]
  if (!convert) return project
  const source = `${project} for ${name}`
  if (fs.existsSync(path.join(source, lock))) return source
  const cwd = newProject(name, project, { dir, url })
  await runTool(convert, { cwd, url, home: `${cwd}-home` })
  for (const file of ['package.json', lock]) fs.cpSync(path.join(cwd, file), path.join(source, file))
  return source
}

const prepare = (_dir, shared) =>
  shared.once('packages', async dir => {
    const { stop, project, url, distinctFiles } = await packageProject(process.env.HASHKEEP_BENCH_PACKAGES || dir)
    shared.stops.push(stop)
    const installer = path.join(dir, 'installer/install.mjs')
    fs.mkdirSync(path.join(dir, 'installer/node_modules'), { recursive: true })
    fs.symlinkSync(ROOT, path.join(dir, 'installer/node_modules/hashkeep'))
    fs.copyFileSync(path.join(ROOT, 'recipes/install.mjs'), installer)
    const sources = {}
    for (const name of Object.keys(TOOLS).filter(isInstalled))
      sources[name] = await sourceFor(name, { project, dir, url })
    return { sources, url, distinctFiles, installer, homes: path.join(dir, 'homes') }
  })

async function install(name, home, { sources, url, distinctFiles, installer, scratch }) {
  const cwd = newProject(name, sources[name], { dir: scratch, url })
  const command = TOOLS[name].command({ home, installer })
  const start = performance.now()
  await runTool(command, { cwd, home, url })
  const ms = performance.now() - start
  // Tools differ in how often they repeat a package, but each must have every package once.
  const files = (await run('find', ['node_modules', '-type', 'f'], { cwd })).stdout.split('\n').length - 1
  assert.ok(files >= distinctFiles, `${name} installed ${files} files, of at least ${distinctFiles}`)
  return { ms, note: `${files.toLocaleString('en')} files` }
}

/** The first install into an empty store leaves the full one that later samples use. */
const SET_UPS = {
  empty: name => context => {
    const kept = path.join(context.homes, name)
    return () => install(name, fs.existsSync(kept) ? path.join(context.scratch, 'home') : kept, context)
  },
  full: name => async context => {
    const home = path.join(context.homes, name)
    if (!fs.existsSync(home)) await install(name, home, context)
    require('../workload').preload(home)
    await run('sync', [])
    return () => install(name, home, context)
  },
}

const rowsOf = (title, names, targets) =>
  Object.entries(SET_UPS).map(([store, setUp]) => ({
    name: `${title}, ${store} store`,
    target: targets[store],
    missing: isInstalled(names[1]) ? undefined : names[1],
    prepare,
    contenders: Object.fromEntries(names.filter(isInstalled).map(name => [name, setUp(name)])),
  }))

module.exports = [
  ...rowsOf('install with hashkeep npm ci', ['hashkeep npm ci', 'npm ci'], { empty: 1, full: 2.2 }),
  ...rowsOf('install with extract', ['hashkeep', 'pnpm 10', 'pnpm 12', 'Bun', 'floor'], { empty: 1.5, full: 2.2 }),
]
