// The snippets of docs/replacing-cacache.md, in a project that has already installed cacache and has a lock file.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { version } = require('../../package.json')
const { examplesIn, textOf } = require('../support/examples')
const { sri, tempDir, writeFiles } = require('../support/files')
const { hostPath, needsHosts } = require('../support/hosts')
const { listen } = require('../support/http')
const { npmEnv, startRegistry } = require('../support/npm')
const { tarballOf } = require('../support/npm-cache')
const { ROOT, run } = require('../support/processes')

const sections = textOf('docs/replacing-cacache.md').split(/^## /m)
const snippetsUnder = (heading, languages = ['json', 'yaml']) =>
  examplesIn(
    sections.find(section => section.startsWith(heading)),
    languages,
  ).map(({ source }) => source)
const { dependencies } = JSON.parse(snippetsUnder('With npm')[0])
const SPARING = snippetsUnder('Spare a package')

const npm = program => ({
  program,
  lock: 'package-lock.json',
  snippets: [snippetsUnder('With npm')[0], SPARING[0]],
  install: 'npm install',
  unlock: snippetsUnder('With npm', ['sh'])[0],
  frozen: 'npm ci',
})
const pnpm = program => ({
  program,
  lock: 'pnpm-lock.yaml',
  snippets: [snippetsUnder('With pnpm')[0], SPARING[1]],
  install: 'pnpm install',
  frozen: 'pnpm install --frozen-lockfile',
})
const yarn = (program, flag) => ({
  program,
  lock: 'yarn.lock',
  snippets: [snippetsUnder('With Yarn')[0], SPARING[2]],
  install: 'yarn install',
  frozen: `yarn install ${flag}`,
})
const MANAGERS = {
  'npm 10': npm('npm10/bin/npm-cli.js'),
  'npm 11': npm('npm11/bin/npm-cli.js'),
  'npm 12': npm('npm12/bin/npm-cli.js'),
  'pnpm 10': pnpm('pnpm/bin/pnpm.cjs'),
  'pnpm 12': pnpm('@pnpm/exe.linux-x64/pnpm'),
  'Yarn 1': yarn('yarn/bin/yarn.js', '--frozen-lockfile'),
  'Yarn 4': yarn('@yarnpkg/cli-dist/bin/yarn.js', '--immutable'),
}

const TELLS = "const { name, version } = require('cacache/package.json'); module.exports = `${name} ${version}`"
/** Only their names, versions and dependencies matter to a package manager. */
const STAND_INS = [
  { name: 'cacache', version: '12.0.4' },
  { name: 'cacache', version: '21.0.2' },
  { name: 'tool', version: '1.0.0', dependencies: { cacache: '^21' } },
  { name: 'old-tool', version: '1.0.0', dependencies: { cacache: '^12' } },
  { name: 'old-tool', version: '2.0.0', dependencies: { cacache: '^21' } },
  { name: 'bystander', version: '1.0.0' },
]
const MAIN = `const cacache = require('cacache')
  cacache.put('cache', 'k', 'value').then(() => cacache.get('cache', 'k')).then(({ data }) => console.log(
    JSON.stringify([String(data), require('tool'), require('old-tool'), require('bystander/package.json').version])))`

/** Serves the stand-ins and all that `publish` is given, and passes on requests for hashkeep's own dependencies. */
async function registryFor(t, real) {
  const [tarballs, packuments] = [new Map(), new Map()]
  const url = await listen(t, async (request, response) => {
    const name = decodeURIComponent(request.url.slice(1))
    if (tarballs.has(name)) return response.end(tarballs.get(name))
    response.setHeader('content-type', 'application/json')
    if (packuments.has(name)) return response.end(JSON.stringify(packuments.get(name)))
    const answer = await fetch(real.url + request.url)
    // npm 12 takes tarballs only from the registry itself.
    const body = name.endsWith('.tgz')
      ? Buffer.from(await answer.arrayBuffer())
      : (await answer.text()).replaceAll(real.url, url)
    response.writeHead(answer.status).end(body)
  })
  const publish = manifest => {
    const { name, version } = manifest
    const file = `${name}/-/${name}-${version}.tgz`
    tarballs.set(file, tarballOf(t, manifest, { 'index.js': TELLS }))
    const dist = { tarball: `${url}/${file}`, integrity: sri(tarballs.get(file)) }
    const versions = { ...packuments.get(name)?.versions, [version]: { ...manifest, dist } }
    packuments.set(name, { name, 'dist-tags': { latest: version }, versions })
  }
  STAND_INS.forEach(publish)
  return { url, publish }
}

function shellFor(t, { program, install }, registry) {
  const [bin, HOME] = [tempDir(t), tempDir(t)]
  // npm 12 needs a later Node.
  const node = program.startsWith('npm12') ? hostPath('node24/bin/node') : process.execPath
  const launcher = `#!/bin/sh\nexec ${/js$/.test(program) ? `"${node}" ` : ''}"${hostPath(program)}" "$@"`
  fs.writeFileSync(path.join(bin, install.split(' ')[0]), launcher, { mode: 0o755 })
  const env = {
    ...npmEnv(path.join(HOME, 'npm'), registry),
    ...Object.fromEntries(
      ['CACHE', 'CONFIG', 'DATA', 'STATE'].map(name => [`XDG_${name}_HOME`, path.join(HOME, name)]),
    ),
    HOME,
    PATH: bin + path.delimiter + process.env.PATH,
    CI: undefined,
    NO_PROXY: '127.0.0.1',
    YARN_ENABLE_IMMUTABLE_INSTALLS: 'false',
  }
  return async (line, cwd) => (await run('sh', ['-ec', line], { cwd, env, input: '' })).stdout
}

const settingsFor = ({ url }) => ({
  '.npmrc': `registry=${url}/\n`,
  '.yarnrc': `registry "${url}/"\ndisable-self-update-check true\n`,
  '.yarnrc.yml': `npmRegistryServer: ${url}\nunsafeHttpWhitelist: [127.0.0.1]\nenableTelemetry: false\nnpmMinimalAgeGate: 0\nnodeLinker: node-modules\n`,
})

/** The project's `package.json` and `pnpm-workspace.yaml`, with a snippet added to the one that it is for. */
function manifestsWith(more, snippet = '{}') {
  const isJson = snippet.startsWith('{')
  const all = { tool: '1.0.0', bystander: '^1', ...more }
  return {
    'package.json': JSON.stringify({ name: 'app', ...(isJson && JSON.parse(snippet)), dependencies: all }),
    'pnpm-workspace.yaml': `updateNotifier: false\nminimumReleaseAge: 0\n${isJson ? '' : snippet}`,
  }
}

t.test('overriding cacache', needsHosts(), async t => {
  const real = await startRegistry()
  t.teardown(real.stop)
  const manifest = { ...require('../../package.json'), scripts: undefined }
  const source = writeFiles(tempDir(t), { 'package.json': JSON.stringify(manifest) })
  for (const name of ['dist', 'recipes']) fs.cpSync(path.join(ROOT, name), path.join(source, name), { recursive: true })
  const tarball = require('tar')
    .create({ cwd: source, prefix: 'package', gzip: true, sync: true }, ['package.json', 'dist', 'recipes'])
    .read()
  const ours = `hashkeep ${version}`

  /** `oldTool` is the version of old-tool, of which the first needs cacache 12 and the second cacache 21. */
  async function replaces(t, manager, { oldTool, spares = false, unlock = '' }) {
    const registry = await registryFor(t, real)
    const sh = shellFor(t, manager, registry)
    const before = { 'old-tool': oldTool }
    const cwd = writeFiles(tempDir(t), { ...settingsFor(registry), ...manifestsWith(before), 'main.js': MAIN })
    await sh(manager.install, cwd)
    t.equal(await sh(`node -p "require('tool')"`, cwd), 'cacache 21.0.2\n')

    registry.publish({ name: 'bystander', version: '1.1.0' })
    writeFiles(cwd, {
      ...manifestsWith({ ...before, ...dependencies }, manager.snippets[Number(spares)]),
      [dependencies.cacache.replace('file:', '')]: tarball,
    })
    // Yarn 1 warns so if the dependency and the resolution spell one path in two ways.
    t.notMatch(await sh(`${manager.install} 2>&1\n${unlock}`, cwd), 'non-deterministic')
    const expected = ['value', ours, spares ? 'cacache 12.0.4' : ours, '1.0.0']
    t.same(JSON.parse(await sh('node main.js', cwd)), expected, 'and other packages keep their locked versions')
    t.notMatch(fs.readFileSync(path.join(cwd, manager.lock), 'utf8'), cwd, 'the lock file has no absolute path')

    const clone = tempDir(t)
    fs.cpSync(cwd, clone, { recursive: true, filter: file => !/(node_modules|\.yarn)$/.test(file) })
    fs.rmSync(path.join(cwd, 'vendor'), { recursive: true })
    const elsewhere = shellFor(t, manager, registry)
    await elsewhere(manager.frozen, clone)
    t.same(JSON.parse(await elsewhere('node main.js', clone)), expected, 'a clone on another machine gets the same')
  }

  for (const [name, manager] of Object.entries(MANAGERS)) {
    const { unlock } = manager
    if (unlock) await t.test(`${name}, with one version locked`, t => replaces(t, manager, { oldTool: '2.0.0' }))
    await t.test(`${name}, with two versions locked`, t => replaces(t, manager, { oldTool: '1.0.0', unlock }))
    await t.test(`${name}, sparing a package that needs cacache 12`, t =>
      replaces(t, manager, { oldTool: '1.0.0', spares: true, unlock }),
    )
  }
})
