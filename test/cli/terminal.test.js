const { spawnSync } = require('node:child_process')
const t = require('tap')
const hashkeep = require('../..')
const { command } = require('../support/command')
const { bytes, flipBit, tempDir, tempIn, writeFiles } = require('../support/files')
const { listen } = require('../support/http')
const { CLI, start, startCli, until } = require('../support/processes')
const { FULL_ONLY, sample } = require('../support/quick')
const { needs } = require('../support/servers/require')

const hasScript = /util-linux/.test(spawnSync('script', ['--version'], { encoding: 'utf8' }).stdout)

/** What the command writes to a real terminal. */
async function onTerminal(command, dir, input = '') {
  const env = { NODE: process.execPath, CLI, HASHKEEP_CACHE: dir, TERM: 'xterm' }
  return (await start('script', ['-qec', `"$NODE" "$CLI" ${command}`, '/dev/null'], { env, input }).done).stdout
}

t.test('a terminal gets escaped keys and a progress bar; a pipe gets neither', needs(hasScript, 'script'), async t => {
  const dir = tempDir(t)
  const key = 'a\x1b[2J\x9b\n\u202eé'
  await hashkeep.put(dir, key, 'value')
  t.equal(await onTerminal('ls', dir), 'a\\u001b[2J\\u009b\\n\\u202eé\r\n')
  t.equal(JSON.parse(await onTerminal('ls --json', dir))[0].key, key)
  t.notOk((await onTerminal('du', dir)).includes('[2J\x9b'))
  t.equal((await command(['ls', '--cache', dir])).stdout, `${key}\n`)
  t.ok((await onTerminal(`put k ${__filename}`, dir)).includes(`writing ${'█'.repeat(24)} 100%`))
  t.equal((await command(['verify', '--cache', dir])).stderr, '')
})

t.test(
  'get leaves a value with no final newline on a terminal',
  { ...needs(hasScript, 'script'), ...FULL_ONLY },
  async t => {
    const dir = tempDir(t)
    await hashkeep.put(dir, 'k', 'value')
    t.match(await onTerminal('get k', dir), /value\r\n$/)
    t.equal((await command(['get', 'k', '--cache', dir])).stdout, 'value')
  },
)

t.test('Ctrl-C stops a command cleanly', FULL_ONLY, async t => {
  const dir = tempDir(t)
  const child = startCli(['put', 'k', '--cache', dir])
  child.stdin.on('error', () => {}).write(bytes(2_000_000))
  await until(() => tempIn(dir).length > 0)
  child.kill('SIGINT')
  t.match(await child.done, { code: 130, stderr: /^$/ })
  t.same([tempIn(dir), await hashkeep.ls(dir)], [[], {}])
})

t.test('Ctrl-C does not wait for a remote that hangs, and says what did not arrive', FULL_ONLY, async t => {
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

t.test('a prune whose unit looks like a slip asks first', { ...needs(hasScript, 'script'), ...FULL_ONLY }, async t => {
  const keysAfter = async (command, input) => {
    const dir = tempDir(t)
    await hashkeep.put(dir, 'k', 'value')
    const shown = await onTerminal(command, dir, input)
    return [shown.includes('[y/N]'), Object.keys(await hashkeep.ls(dir)).length]
  }
  const cases = sample(2, [
    ['prune --max-size 2', 'n\n', [true, 1]],
    ['prune --max-size 2', '', [true, 1]],
    ['prune --max-size 2', 'y\n', [true, 0]],
    ['prune --max-age 1M', '\n', [true, 1]],
    ['prune --max-size 2 --yes', '', [false, 0]],
    ['prune --max-size 2B', '', [false, 0]],
    ['prune --max-size 2 --dry-run', '', [false, 1]],
  ])
  t.same(
    await Promise.all(cases.map(each => keysAfter(...each))),
    cases.map(each => each[2]),
  )
})

t.test('an error leaves no progress bar behind', { ...needs(hasScript, 'script'), ...FULL_ONLY }, async t => {
  const [dir, source] = [tempDir(t), writeFiles(tempDir(t), { large: bytes(3_000_000) })]
  const cache = hashkeep.openCache(dir)
  await cache.putTree('t', writeFiles(source, { small: 'small' }))
  flipBit((await cache.putFile('k', `${source}/large`)).path)
  for (const command of sample(1, [`get k -o ${source}/out`, `get t -o ${source}/tree`, 'get k > /dev/full'])) {
    const shown = await onTerminal(command, dir)
    const screen = shown.split('\r\n').map(line => line.split('\r\x1b[K').at(-1))
    t.match([shown.includes('\x1b[K'), screen], [true, [/^hashkeep: E/, /^$/]], command)
  }
})

t.test('help for a reader that has left is no failure', async t => {
  const child = require('node:child_process').spawn(
    process.execPath,
    [require('../support/processes').CLI, 'help', 'ls'],
    { stdio: ['ignore', 'pipe', 'ignore'] },
  )
  child.stdout.destroy()
  t.same(await require('node:events').once(child, 'exit'), [0, null])
})
