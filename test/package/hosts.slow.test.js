// The smoke program in each bundler and runtime, from an install that has no optional peers.
const fs = require('node:fs')
const path = require('node:path')
const { promisify } = require('node:util')
const esbuild = require('esbuild')
const t = require('tap')
const { openCache } = require('../..')
const { tempDir, writeFiles } = require('../support/files')
const { hostPath, needsHosts, requireHost } = require('../support/hosts')
const { listen } = require('../support/http')
const { installCopy } = require('../support/npm')
const { ROOT, run, sleep, start } = require('../support/processes')
const wine = require('../support/wine')

const project = tempDir(t)
installCopy(path.join(project, 'node_modules/hashkeep'))
for (const name of ['keyv', '@keyv'])
  fs.cpSync(path.join(ROOT, 'node_modules', name), path.join(project, 'node_modules', name), { recursive: true })
fs.symlinkSync(path.join(ROOT, 'node_modules/cacache'), path.join(project, 'node_modules/cacache'))
const [smoke, waits] = ['smoke.mjs', 'waits.mjs'].map(name => {
  fs.copyFileSync(path.join(__dirname, name), path.join(project, name))
  return path.join(project, name)
})

const node = (cwd, ...args) => run(process.execPath, args, { cwd })
const REQUIRE =
  "import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);"

async function withRollup(file, format) {
  const plugins = [requireHost('@rollup/plugin-node-resolve')(), requireHost('@rollup/plugin-commonjs')()]
  await (await requireHost('rollup').rollup({ input: smoke, plugins, onwarn() {} })).write({ file, format })
}

/** Each writes one file, and the folder of that file has no node_modules above it. */
const BUNDLERS = {
  'esbuild.cjs': outfile =>
    esbuild.build({ entryPoints: [smoke], bundle: true, minify: true, platform: 'node', outfile }),
  // cacache needs that banner too.
  'esbuild.mjs': outfile =>
    esbuild.build({
      entryPoints: [smoke],
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner: { js: REQUIRE },
      outfile,
    }),
  'rollup.cjs': file => withRollup(file, 'cjs'),
  'rollup.mjs': file => withRollup(file, 'es'),
  async 'webpack.cjs'(file) {
    const output = { path: path.dirname(file), filename: path.basename(file) }
    const stats = await promisify(requireHost('webpack'))({ entry: smoke, target: 'node', mode: 'production', output })
    if (stats.hasErrors()) throw new Error(stats.toString('errors-only'))
  },
  'index.mjs': file =>
    node(project, hostPath('@vercel/ncc/dist/ncc/cli.js'), 'build', smoke, '--no-cache', '-o', path.dirname(file)),
}

for (const [name, bundle] of Object.entries(BUNDLERS)) {
  t.test(name.replace('index', 'ncc'), needsHosts(), async t => {
    const cwd = tempDir(t)
    await bundle(path.join(cwd, name))
    t.equal((await node(cwd, name)).stdout, 'ok\n')
  })
}

t.test("a bundle of put and get is no larger than cacache's", async t => {
  const sizeWith = async name => {
    const stdin = { contents: `import { put, get } from '${name}'; console.log(put, get)`, resolveDir: project }
    return (await esbuild.build({ stdin, bundle: true, minify: true, platform: 'node', write: false })).outputFiles[0]
      .contents.length
  }
  const [ours, theirs] = [await sizeWith('hashkeep'), await sizeWith('cacache')]
  t.ok(ours <= theirs, `${ours} bytes against ${theirs}`)
})

const RUNTIMES = {
  'Node 22': ['node22/bin/node'],
  'Node 24': ['node24/bin/node'],
  'Node 26': ['node26/bin/node'],
  Bun: ['@oven/bun-linux-x64/bin/bun', '--no-install'],
  Deno: ['@deno/linux-x64-glibc/deno', 'run', '--allow-all', '--node-modules-dir=manual', '--no-lock'],
}
const PAUSE_MS = 300

/** Refuses the first request for /busy, and pauses before and within every other answer. */
function slowOrigin(t) {
  let hasRefused = false
  return listen(t, async ({ url }, response) => {
    if (url === '/busy' && !hasRefused) {
      hasRefused = true
      return response.writeHead(503, { connection: 'close' }).end()
    }
    await sleep(PAUSE_MS)
    response.write('first, ')
    await sleep(PAUSE_MS)
    response.end('last')
  })
}

for (const [name, [program, ...flags]] of Object.entries(RUNTIMES)) {
  const startIn = (...args) => {
    const cwd = fs.mkdtempSync(path.join(writeFiles(project, { 'package.json': '{}' }), 'run-'))
    const env = { DENO_DIR: cwd, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', NODE_V8_COVERAGE: '' }
    return start(hostPath(program), [...flags, ...args], { cwd, env })
  }

  t.test(name, needsHosts(), async t => {
    t.match(await startIn(smoke).done, { code: 0, stdout: /^ok\n$/, stderr: /^$/ })
  })

  t.test(`${name} stays alive while a call only waits, and then ends`, needsHosts(), async t => {
    const [url, shared] = [await slowOrigin(t), tempDir(t)]
    let child
    await openCache(shared).fetch('held', async () => {
      child = startIn(waits, url, shared)
      await child.said('lock')
      return sleep(PAUSE_MS, 'theirs')
    })
    t.match(await child.done, { code: 0, stdout: /\nok\n$/, stderr: /^$/ })
  })
}

t.test('Windows Node under wine', wine.needsWine(), async t => {
  t.match(await wine.windowsNode([smoke], tempDir(t)), { code: 0, output: /^ok$/m })
})

t.test("Jest's fake timers", needsHosts(), async t => {
  const test = `const { get, put, verify } = require('hashkeep')
    test('calls settle', async () => {
      await Promise.all(Array.from({ length: 200 }, (_, index) => put('jest', 'k' + index, 'value')))
      await put.stream('jest', 'streamed').end('value').promise()
      await expect(get.stream('jest', 'absent').concat()).rejects.toMatchObject({ code: 'ENOENT' })
      expect((await verify('jest')).totalEntries).toBe(201)
    }, 120_000)`
  const jest = { fakeTimers: { enableGlobally: true }, transform: {}, cacheDirectory: tempDir(t) }
  writeFiles(project, { 'timers.test.js': test, 'package.json': JSON.stringify({ jest }) })
  t.match((await node(project, hostPath('jest/bin/jest.js'), '--no-watchman')).stderr, /Tests: +1 passed/)
})

t.test('mock-fs', needsHosts(), async t => {
  const program = `const mock = require(${JSON.stringify(hostPath('mock-fs'))}), { get, ls, put, verify } = require('hashkeep')
    mock({})
    put('/mocked', 'k', Buffer.alloc(600_000)).then(async () => {
      const found = [(await get('/mocked', 'k')).size, Object.keys(await ls('/mocked')), (await verify('/mocked')).totalEntries]
      mock.restore()
      console.log(found.join(), require('node:fs').existsSync('/mocked'))
    })`
  t.equal((await node(project, '-e', program)).stdout, '600000,k,1 false\n')
})
