// After `prune --lockfile`, stock `npm ci --offline` works, and `verify --lockfile` agrees with it.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { tempDir, writeFiles } = require('../support/files')
const { npm, startRegistry, stockNpm } = require('../support/npm')
const { npmCache, request, tarballOf } = require('../support/npm-cache')
const { run } = require('../support/processes')

async function setUp(t) {
  const registry = await startRegistry()
  t.teardown(registry.stop)
  const cache = npmCache(t)
  const inProject = (cwd, ...args) => npm(stockNpm(), args, { cwd, cache: cache.cwd, registry })
  const project = async (manifest, files, ...flags) => {
    const cwd = writeFiles(tempDir(t), {
      'package.json': JSON.stringify({ name: 'p', version: '1.0.0', ...manifest }),
      ...files,
    })
    await inProject(cwd, 'install', ...flags)
    return { cwd, lock: path.join(cwd, 'package-lock.json') }
  }
  /** Whether npm can install offline, and whether verify says so. */
  const verdicts = async ({ cwd, lock }) => {
    const { code } = await cache.call('verify', '--lockfile', lock)
    return [
      await inProject(cwd, 'ci', '--offline').then(
        () => true,
        error => (/error code ENOTCACHED/.test(error.message) ? false : error.message),
      ),
      code === 0,
    ]
  }
  await project({ dependencies: { picomatch: '*', yallist: '5' } })
  const prune = async (...projects) => {
    const flags = projects.flatMap(({ lock }) => ['--lockfile', lock])
    t.match(await cache.call('prune', '--grace', '0', ...flags), { code: 0, stderr: /^$/ })
    t.notMatch((await cache.keys()).join(), /picomatch|yallist.{1,3}5\.0/)
  }
  return { ...cache, project, inProject, verdicts, prune }
}

async function repository(t, manifest) {
  const cwd = writeFiles(tempDir(t), { 'package.json': JSON.stringify({ version: '1.0.0', ...manifest }) })
  await run(
    'sh',
    ['-ec', 'git init -q; git add .; git -c user.name=test -c user.email=test@localhost commit -qm start'],
    { cwd },
  )
  return `git+file://${cwd}`
}

const BUILT = { scripts: { prepare: 'node -e "require(\'p-limit\')"' }, devDependencies: { 'p-limit': '3' } }

for (const version of [1, 2, 3]) {
  t.test(`lockfileVersion ${version}`, async t => {
    const { project, verdicts, prune, call, keys } = await setUp(t)
    const flag = `--lockfile-version=${version}`
    const first = await project(
      {
        dependencies: {
          list: 'npm:yallist@4',
          '@types/semver': '*',
          // npm 11 refuses these in a lock file of version 1, whatever is cached.
          ...(version > 1 && { plain: await repository(t, { name: 'plain' }), packed: 'file:packed.tgz' }),
          near: 'file:near',
        },
        optionalDependencies: { ms: '*' },
      },
      {
        'packed.tgz': tarballOf(t, { name: 'packed', version: '1.0.0' }),
        'near/package.json': '{"name":"near","version":"1.0.0"}',
      },
      flag,
    )
    const member = { 'w/package.json': '{"name":"w","version":"1.0.0","dependencies":{"signal-exit":"4"}}' }
    const second = await project(
      version === 1 ? { dependencies: { 'signal-exit': '4' } } : { workspaces: ['w'] },
      member,
      flag,
    )
    await prune(first, second)
    t.same(
      [await verdicts(first), await verdicts(second)],
      [
        [true, true],
        [true, true],
      ],
    )
    t.ok(fs.existsSync(path.join(first.cwd, 'node_modules/ms/package.json')), 'the optional one too')
    await call('rm', '--package', 'yallist')
    t.same(await verdicts(first), [false, false])
    await prune(first)
    t.notMatch((await keys()).join(), /signal-exit/)
    t.same(await verdicts(second), [false, false])
  })
}

t.test('a lock file without URLs', async t => {
  const { project, inProject, verdicts, prune, call } = await setUp(t)
  const bare = await project(
    { dependencies: { list: 'npm:yallist@4', '@types/semver': '*' } },
    {},
    '--omit-lockfile-registry-resolved',
  )
  const [byNpm, byVerify] = await verdicts(bare)
  t.equal(byVerify, byNpm, 'with the metadata that `npm install` asked for')
  await inProject(bare.cwd, 'ci')
  await prune(bare)
  t.same(await verdicts(bare), [true, true])
  await call('rm', '--glob', '**/yallist')
  t.same(await verdicts(bare), [false, false])
})

t.test('a git dependency that npm builds', async t => {
  const { project, verdicts, prune, call } = await setUp(t)
  const built = await project({ dependencies: { built: await repository(t, { name: 'built', ...BUILT }) } })
  await prune(built)
  t.same(await verdicts(built), [true, true])
  await call('rm', '--package', 'p-limit')
  t.same(await verdicts(built), [false, false])
})

t.test("a git host's archive", async t => {
  const { project, verdicts, prune, call, dir } = await setUp(t)
  await project({ dependencies: BUILT.devDependencies })
  const commit = 'ab'.repeat(20)
  // Put in by hand, and only ever read offline, so that no request leaves the machine.
  const url = `https://codeload.github.com/u/hosted/tar.gz/${commit}`
  const metadata = { url, time: Date.now(), reqHeaders: {}, resHeaders: {}, options: { compress: true } }
  await hashkeep.put(dir, request(url), tarballOf(t, { name: 'hosted', version: '1.0.0', ...BUILT }), { metadata })
  const root = { name: 'p', dependencies: { hosted: `github:u/hosted#${commit}` } }
  const packages = {
    '': root,
    'node_modules/hosted': { version: '1.0.0', resolved: `git+ssh://git@github.com/u/hosted.git#${commit}` },
  }
  const cwd = writeFiles(tempDir(t), {
    'package.json': JSON.stringify(root),
    'package-lock.json': JSON.stringify({ lockfileVersion: 3, packages }),
  })
  const hosted = { cwd, lock: path.join(cwd, 'package-lock.json') }
  await prune(hosted)
  t.same(await verdicts(hosted), [true, true])
  await call('rm', '--package', 'hosted')
  t.match(await call('verify', '--lockfile', hosted.lock), {
    code: 1,
    stdout: /hosted@1.0.0: its commit is not in the cache/,
  })
})
