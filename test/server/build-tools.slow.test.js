// The real tools, through the nginx config that the docs give. A second checkout must get a hit.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { newCache } = require('../support/cache')
const { tempDir, writeFiles } = require('../support/files')
const { hostPath, needsHosts } = require('../support/hosts')
const { ROOT, run } = require('../support/processes')
const nginx = require('../support/servers/nginx')
const { findProgram } = require('../support/servers/process')
const s3 = require('../support/servers/s3')

const GUIDE = fs.readFileSync(path.join(ROOT, 'docs/team-server.md'), 'utf8')
const BUILD = `const fs = require('fs'); fs.mkdirSync('dist'); fs.writeFileSync('dist/out', String(Math.random()))`

/** The variables that the guide sets for a tool. */
function settingsOf(tool, url) {
  const lines = GUIDE.matchAll(new RegExp(`^export (${tool}\\w+)="?(.*?)"?$`, 'gm'))
  return Object.fromEntries(
    [...lines].map(([, name, value]) => [
      name,
      value.replace(/https?:\/\/cache\.example/, url).replace('$TOKEN', 'secret'),
    ]),
  )
}

async function behindNginx(t, remotes) {
  const server = await hashkeep.serve(newCache(t, { remotes }), {
    channels: { ci: { token: 'secret', write: true, overwrite: false } },
  })
  const location = /^ {2}location \/ \{[^}]*\}/m.exec(GUIDE)[0].replace('http://127.0.0.1:7373', server.url)
  const front = await nginx.startNginx({ location })
  t.teardown(() => Promise.all([front.stop(), server.close()]))
  return front.url
}

async function checkout(t, files) {
  const cwd = writeFiles(tempDir(t), { '.gitignore': 'dist\nnode_modules\n.turbo\n.nx\n', 'build.js': BUILD, ...files })
  await run('git', ['init', '-q'], { cwd })
  return cwd
}

const manifest = more =>
  JSON.stringify({ name: 'app', packageManager: 'npm@10.0.0', scripts: { build: 'node build.js' }, ...more })
const LOCK = JSON.stringify({ name: 'app', lockfileVersion: 3, packages: { '': { name: 'app' } } })
const quiet = t => ({
  HOME: tempDir(t),
  CI: 'true',
  DO_NOT_TRACK: '1',
  npm_config_update_notifier: 'false',
  NODE_V8_COVERAGE: '',
})

/** Each builds in a new checkout, and gives what tells one real build from another. */
const TOOLS = {
  async CCACHE(t, env) {
    const cwd = await checkout(t, { 'a.c': 'int answer(void) { return 42; }\n' })
    const options = { cwd, env: { ...env, CCACHE_DIR: tempDir(t) } }
    await run('ccache', ['gcc', '-c', 'a.c'], options)
    return /^cache_miss\t0/m.test((await run('ccache', ['--print-stats'], options)).stdout) ? 'hit' : undefined
  },
  async TURBO(t, env) {
    const tasks = { build: { outputs: ['dist/**'] } }
    const cwd = await checkout(t, {
      'package.json': manifest(),
      'package-lock.json': LOCK,
      'turbo.json': JSON.stringify({ tasks, remoteCache: { signature: true } }),
    })
    const more = {
      TURBO_TELEMETRY_DISABLED: '1',
      TURBO_NO_UPDATE_NOTIFIER: '1',
      TURBO_REMOTE_CACHE_SIGNATURE_KEY: 'k'.repeat(32),
    }
    const { stdout, stderr } = await run(process.execPath, [hostPath('turbo/bin/turbo'), 'run', 'build'], {
      cwd,
      env: { ...quiet(t), ...env, ...more },
    })
    t.notMatch(stdout + stderr, /unavailable|fail/i)
    return /cache hit/.test(stdout) && fs.existsSync(`${cwd}/dist/out`) ? 'hit' : undefined
  },
  async NX(t, env) {
    const nx = { targets: { build: { cache: true, outputs: ['{projectRoot}/dist'] } } }
    const cwd = await checkout(t, {
      'package.json': manifest({ nx }),
      'package-lock.json': LOCK,
      'nx.json': '{"analytics":false,"neverConnectToCloud":true}',
    })
    fs.symlinkSync(hostPath(), `${cwd}/node_modules`)
    const { bin } = require(hostPath('nx/package.json'))
    const more = { NX_DAEMON: 'false', NX_TUI: 'false', NX_SKIP_VSCODE_EXTENSION_INSTALL: 'true' }
    const { stdout } = await run(process.execPath, [hostPath('nx', bin.nx), 'run', 'app:build'], {
      cwd,
      env: { ...quiet(t), ...env, ...more },
    })
    return /remote cache/.test(stdout) && fs.existsSync(`${cwd}/dist/out`) ? 'hit' : undefined
  },
}

const hasAll = nginx.available && s3.available && Boolean(findProgram('ccache'))

t.test('two servers in front of one bucket', needsHosts(hasAll, 'nginx, Ceph, ccache or test/hosts'), async t => {
  const bucket = await s3.startS3()
  t.teardown(bucket.stop)
  const [first, second] = [await behindNginx(t, [bucket.url]), await behindNginx(t, [bucket.url])]
  for (const [tool, build] of Object.entries(TOOLS))
    await t.test(tool, async t =>
      t.same([await build(t, settingsOf(tool, first)), await build(t, settingsOf(tool, second))], [undefined, 'hit']),
    )
})
