// The package as others get it. The registry is on loopback, and npm's cache is a new one.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { tempDir, writeFiles } = require('../support/files')
const { hostPath, needsHosts } = require('../support/hosts')
const { npm, npmEnv, startRegistry, stockNpm } = require('../support/npm')
const { ROOT, run } = require('../support/processes')

const USES = `
import { createRequire } from 'node:module'
import assert from 'node:assert/strict'
import whole, { put, get, openCache } from 'hashkeep'
import KeyvHashkeep from 'hashkeep/keyv'
import { fileStore } from 'hashkeep/stores'
import contentPath from 'hashkeep/lib/content/path.js'
import { find } from 'hashkeep/lib/entry-index'
const require = createRequire(import.meta.url)
assert.ok(whole === require('hashkeep') && whole.put === put && whole.default === whole)
assert.equal(contentPath('cache', await put('cache', 'k', 'value', { memoize: true })), (await find('cache', 'k')).path)
await new KeyvHashkeep('cache').set('k', 'newer')
assert.equal(String((await get('cache', 'k')).data), 'newer')
const cache = openCache('other', { remotes: ['s3://key:secret@bucket?endpoint=http://127.0.0.1:1', 'redis://127.0.0.1:1', fileStore('cache')] })
cache.on('remoteError', ({ error }) => console.log(error.code, /npm install/.test(error.message)))
console.log(String((await cache.get('k')).data), require('hashkeep/package.json').name)
`

const TYPED = `
import hashkeep, { type Entry, get, openCache } from 'hashkeep'
import { KeyvHashkeep } from 'hashkeep/keyv'
import type { Store } from 'hashkeep/stores'
import Keyv from 'keyv'
export async function typed(store: Store) {
  const cache = openCache('dir', { remotes: [store] }).on('evict', ({ size }) => size.toFixed())
  const entry: Entry = await cache.put('k', (await get<{ a: 1 }>('dir', 'k')).data)
  for await (const chunk of hashkeep.get.stream('dir', 'k').on('size', size => size.toFixed())) chunk.readInt8()
  // @ts-expect-error A conditional put may give nothing.
  const maybe: Entry = await cache.put('k', 'v', { ifAbsent: true })
  // @ts-expect-error Only what was selected is there.
  for await (const { size } of cache.entries({ select: ['key'] })) void size
  return [entry, maybe, new Keyv({ store: new KeyvHashkeep(cache) })]
}
`

const WITH_PACOTE = `
const pacote = require('pacote')
const options = { cache: 'cache', registry: process.argv[2] }
pacote.extract('yaml', 'first', options).then(() => pacote.extract('yaml', 'second', { ...options, offline: true })).then(() => {
  console.log(require(require.resolve('cacache/package.json', { paths: [require.resolve('pacote')] })).name, require('./second/package.json').name)
})
`

t.test('installed from a tarball and from git', async t => {
  const base = tempDir(t)
  const registry = await startRegistry()
  t.teardown(registry.stop)
  const runNpm = (cwd, ...args) => npm(stockNpm(), args, { cwd, registry, cache: path.join(base, 'npm-cache') })
  const node = (cwd, ...args) => run(process.execPath, args, { cwd })

  // A copy, because packing builds anew. The registry packs its own tarballs, so the lock file's hashes must go.
  const source = path.join(base, 'source')
  for (const name of [
    '.ci',
    '.gitignore',
    '.yarnrc',
    'lib',
    'docs',
    'recipes',
    'package.json',
    'tsconfig.json',
    'README.md',
    'CHANGELOG.md',
    'LICENSE',
  ]) {
    fs.cpSync(path.join(ROOT, name), path.join(source, name), { recursive: true })
  }
  const lock = JSON.parse(fs.readFileSync(path.join(ROOT, 'package-lock.json'), 'utf8'), (name, value) =>
    name === 'integrity' ? undefined : value,
  )
  writeFiles(source, { 'package-lock.json': JSON.stringify(lock) })
  const git = (...args) =>
    run('git', ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgsign=false', ...args], {
      cwd: source,
    })
  for (const args of [
    ['init', '-q'],
    ['add', '.'],
    ['commit', '-qm', 'Copy'],
  ])
    await git(...args)
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(source, 'node_modules'))
  const packed = JSON.parse((await runNpm(source, 'pack', '--json')).stdout)
  const { filename, files } = Object.values(packed)[0]
  t.same(
    files
      .map(file => file.path)
      .filter(name => !/^(dist\/.*\.(m?js|d\.m?ts)|docs\/[\w-]+\.md|recipes\/[\w.-]+)$/.test(name))
      .sort(),
    ['CHANGELOG.md', 'LICENSE', 'README.md', 'package.json'],
  )

  for (const [kind, spec] of [
    ['tarball', `file:${path.join(source, filename)}`],
    ['git', `git+file://${source}`],
  ]) {
    const cwd = writeFiles(path.join(base, kind), {
      'package.json': '{}',
      'uses.mjs': USES,
      'typed.mts': TYPED,
      'typed.cts': TYPED,
    })
    // Only from git does it need a script, to build.
    t.notMatch(
      (await runNpm(cwd, 'install', spec)).stderr,
      kind === 'git' ? /deprecated|EBADENGINE/ : /deprecated|EBADENGINE|install-scripts/,
    )
    const installed = Object.entries(
      JSON.parse(fs.readFileSync(path.join(cwd, 'package-lock.json'), 'utf8')).packages,
    ).slice(1)
    t.ok(
      installed.length <= 19 && installed.every(([, { hasInstallScript }]) => !hasInstallScript),
      `${kind}: ${installed.length} packages`,
    )
    t.match(await node(cwd, 'uses.mjs'), {
      stdout: /^EMISSINGPEER true\nEMISSINGPEER true\nnewer hashkeep\n$/,
      stderr: /^$/,
    })
    t.equal(
      (await run(path.join(cwd, 'node_modules/.bin/hashkeep'), ['get', 'k', '--cache', 'cache'], { cwd })).stdout,
      'newer',
    )
    await runNpm(cwd, 'install', 'keyv@5', '@types/node@20')
    await t.resolves(
      node(
        cwd,
        require.resolve('typescript/bin/tsc'),
        ...'--noEmit --strict --module node16 --target es2022 typed.mts typed.cts'.split(' '),
      ),
    )

    const manifest = { dependencies: { pacote: '*' }, overrides: { cacache: spec } }
    const project = writeFiles(path.join(base, `${kind}-pacote`), {
      'package.json': JSON.stringify(manifest),
      'main.js': WITH_PACOTE,
    })
    await runNpm(project, 'install')
    t.equal(
      (await node(project, 'main.js', registry.url)).stdout,
      'hashkeep yaml\n',
      `${kind}: as an override under pacote`,
    )
  }

  const putWith = async folder =>
    (await run(path.join(folder, 'hashkeep'), ['put', 'k', '--cache', `${base}/c`], { input: 'v' })).stdout
  await runNpm(base, 'install', '--global', '--prefix', path.join(base, 'global'), `git+file://${source}`)
  t.match(await putWith(path.join(base, 'global/bin')), /^sha512-/, 'from git, globally')

  await t.test('from git, with Yarn 1', needsHosts(), async t => {
    const cwd = writeFiles(path.join(base, 'yarn'), { 'package.json': '{}' })
    const env = {
      ...npmEnv(path.join(base, 'npm-cache'), registry),
      HOME: cwd,
      // The registry packs the installed esbuild, whose own install script cannot run twice without this.
      ESBUILD_BINARY_PATH: require.resolve(`@esbuild/${process.platform}-${process.arch}/bin/esbuild`),
      YARN_REGISTRY: registry.url,
      YARN_CACHE_FOLDER: path.join(base, 'yarn-cache'),
      YARN_DISABLE_SELF_UPDATE_CHECK: 'true',
    }
    await run(process.execPath, [hostPath('yarn/bin/yarn.js'), 'add', '--non-interactive', `git+file://${source}`], {
      cwd,
      env,
    })
    t.match(await putWith(path.join(cwd, 'node_modules/.bin')), /^sha512-/)
  })
})
