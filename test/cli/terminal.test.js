const { spawnSync } = require('node:child_process')
const t = require('tap')
const hashkeep = require('../..')
const { bytes, tempDir, tempIn } = require('../support/files')
const { listen } = require('../support/http')
const { CLI, cli, run, startCli, until } = require('../support/processes')
const { needs } = require('../support/servers/require')

const hasScript = /util-linux/.test(spawnSync('script', ['--version'], { encoding: 'utf8' }).stdout)

/** What the command writes to a real terminal. */
async function onTerminal(command, dir) {
  const env = { NODE: process.execPath, CLI, HASHKEEP_CACHE: dir, TERM: 'xterm' }
  return (await run('script', ['-qec', `"$NODE" "$CLI" ${command}`, '/dev/null'], { env, input: '' })).stdout
}

t.test('a terminal gets escaped keys and a progress bar; a pipe gets neither', needs(hasScript, 'script'), async t => {
  const dir = tempDir(t)
  const key = 'a\x1b[2J\x9b\n\u202eé'
  await hashkeep.put(dir, key, 'value')
  t.equal(await onTerminal('ls', dir), 'a\\u001b[2J\\u009b\\n\\u202eé\r\n')
  t.equal(JSON.parse(await onTerminal('ls --json', dir))[0].key, key)
  t.notOk((await onTerminal('du', dir)).includes('[2J\x9b'))
  t.equal((await cli(['ls', '--cache', dir])).stdout, `${key}\n`)
  t.ok((await onTerminal(`put k ${__filename}`, dir)).includes(`writing ${'█'.repeat(24)} 100%`))
  t.equal((await cli(['verify', '--cache', dir])).stderr, '')
})

t.test('Ctrl-C stops a command cleanly', async t => {
  const dir = tempDir(t)
  const child = startCli(['put', 'k', '--cache', dir])
  child.stdin.on('error', () => {}).write(bytes(2_000_000))
  await until(() => tempIn(dir).length > 0)
  child.kill('SIGINT')
  t.match(await child.done, { code: 130, stderr: /^$/ })
  t.same([tempIn(dir), await hashkeep.ls(dir)], [[], {}])
})

t.test('Ctrl-C does not wait for a remote that hangs, and says what did not arrive', async t => {
  const dir = tempDir(t)
  let requests = 0
  const child = startCli(['put', 'k', '--cache', dir, '--remote', await listen(t, () => requests++)], {
    input: 'value',
  })
  await until(() => requests > 0)
  child.kill('SIGINT')
  t.match(await child.done, { code: 130, stderr: /^hashkeep: EUPLOAD: .* was stopped/ })
  t.same([requests, tempIn(dir), Object.keys(await hashkeep.ls(dir))], [1, [], ['k']])
})
