const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { command } = require('../support/command')
const { backdate, bytes, describeFolder, flipBit, hex, sri, tempDir, walk, writeFiles } = require('../support/files')
const { CLI, run, start, startCli } = require('../support/processes')
const { FULL_ONLY, sample } = require('../support/quick')

function shell(t) {
  const cwd = tempDir(t)
  const dir = path.join(cwd, 'cache')
  const call = (args, options) =>
    command([...(typeof args === 'string' ? args.split(' ') : args), '--cache', dir], { cwd, ...options })
  const out = async (...given) => {
    const { code, stdout, stderr } = await call(...given)
    if (code !== 0 || stderr) throw new Error(`${given[0]} gave ${code}: ${stderr}`)
    return stdout
  }
  return { cwd, dir, call, out, json: async args => JSON.parse(await out(`${args} --json`)) }
}

t.test('put, get, info, ls, rm and verify', async t => {
  const { cwd, dir, call, out, json } = shell(t)
  const data = bytes(2_000_000)
  writeFiles(cwd, { file: data })
  t.equal(await out('put piped --ttl 1h --metadata {"n":1}', { input: 'value' }), `${sri('value')}\n`)
  t.match(await json('put a/file file'), { key: 'a/file', size: data.length })
  await out('put empty --namespace n')
  t.ok((await call('get a/file')).bytes.equals(data))
  t.same(
    [await out('get piped --range 1:3'), await out('get piped --range 3:'), await out('get n:empty')],
    ['al', 'ue', ''],
  )
  await out('get a/file -o copy')
  t.ok(fs.readFileSync(path.join(cwd, 'copy')).equals(data))
  t.match(await json('get piped'), { data: btoa('value'), metadata: { n: 1 } })
  t.match(await out('info piped'), /^key +piped\n.*\nsize +5\n.*\nexpires +20.*\nmetadata +\{"n":1\}\n/)
  t.same((await json('ls')).map(({ key }) => key).sort(), ['a/file', 'n:empty', 'piped'])
  t.same(
    await Promise.all(
      ['--prefix a/', '--glob p*', '--where n=1', '--where n="1"', '--namespace n'].map(filter => out(`ls ${filter}`)),
    ),
    ['a/file\n', 'piped\n', 'piped\n', '', 'empty\n'],
  )
  t.equal(await out('get piped -o -'), 'value')
  flipBit((await hashkeep.get.info(dir, 'piped')).path)
  t.match(await call('get piped'), { code: 1, stderr: /EINTEGRITY/ })
  t.same(await json('rm piped'), { removed: 1, missing: [] })
  flipBit((await hashkeep.get.info(dir, 'a/file')).path)
  t.match(await call('get a/file -o copy'), { code: 1, stderr: /^hashkeep: EINTEGRITY: .* 'hashkeep verify' .*\n$/ })
  t.ok(fs.readFileSync(path.join(cwd, 'copy')).equals(data))
  t.match(await json('verify'), { badContentCount: 1, reclaimedCount: 2, totalEntries: 1 })
  t.same([await json('rm --all'), await json('ls')], [{ removed: 1 }, []])
})

t.test('a miss or failure is 1, wrong usage is 2, and each is one line with a remedy', FULL_ONLY, async t => {
  const { cwd, dir, call } = shell(t)
  const cases = [
    [1, 'get absent'],
    [1, 'info absent'],
    [1, 'rm absent'],
    [1, 'put k no-file'],
    [1, `load sha512://${hex('x')}`],
    [1, 'unuse --name x'],
    [1, ['get', 'new\nline\x1b[2J']],
    [2, 'get'],
    [2, 'nonsense'],
    [2, 'ls --nonsense'],
    [2, 'get a b'],
    [2, 'ls --npm'],
    [2, 'put k --ttl soon'],
    [2, 'put k --metadata {'],
    [2, 'prune --max-age 30'],
    [2, 'get k --range 5'],
    [2, 'rm'],
    [2, 'load nonsense'],
    [2, 'push'],
    [2, 'use --name x zip'],
    [2, 'serve --host 0.0.0.0'],
    [2, 'ls --remote ftp://x'],
  ]
  for (const [code, args] of cases)
    t.match(await call(args), { code, stdout: /^$/, stderr: /^hashkeep: [ -~]+\. [ -~]+\n$/ }, JSON.stringify(args))
  t.same(walk(cwd), [], 'none of them made a cache')
  writeFiles(dir, { 'tmp/precious': '', 'notes.txt': '' })
  t.match(await call('prune --grace 0'), { code: 2, stderr: /does not look like a cache/ })
})

t.test('every command has the common options, and help with an example', FULL_ONLY, async t => {
  const commands = [
    ...(await command(['--help'])).stdout.split('Commands:')[1].matchAll(/^ {2}(\w+) \[options\]/gm),
  ].map(match => match[1])
  t.equal(commands.length, 19)
  const docs = fs.readFileSync(path.join(__dirname, '../../docs/cli.md'), 'utf8')
  const flags = []
  for (const name of commands) {
    const { code, stdout } = await command(name === 'npm' ? ['help', name] : [name, '--help'])
    t.match(
      [code, stdout],
      [0, new RegExp(`--cache[^]*--npm[^]*--remote[^]*--config[^]*--json[^]*Examples?:\n.*hashkeep ${name}`)],
      name,
    )
    t.match(docs, new RegExp(`\`${name}\\b`), 'and the docs name it')
    flags.push(...stdout.match(/--[a-z-]+/g))
  }
  t.same(
    docs.match(/--[a-z][a-z-]*/g).filter(flag => !flags.includes(flag)),
    [],
    'the docs name only options that exist',
  )
})

t.test('a closed pipe is quiet, and a full disk is not', FULL_ONLY, async t => {
  const { dir } = shell(t)
  await hashkeep.put(dir, 'k', bytes(5_000_000))
  const bash = line => start('bash', ['-o', 'pipefail', '-c', line, process.execPath, CLI, dir], { input: '' }).done
  for (const command of sample(1, ['get k', 'export -', 'ls']))
    t.match(await bash(`"$0" "$1" ${command} --cache "$2" | true`), { code: 0, stderr: /^$/ }, command)
  if (fs.existsSync('/dev/full'))
    t.match(await bash('"$0" "$1" ls --cache "$2" > /dev/full'), { code: 1, stderr: /ENOSPC/ })
})

t.test('prune and du', async t => {
  const { cwd, dir, out, json } = shell(t)
  for (const [key, days] of [
    ['old', 40],
    ['week', 3],
    ['new', 0],
  ]) {
    await require('cacache').put(dir, key, bytes(200_000, key), { time: Date.now() - days * 864e5 })
    backdate((await hashkeep.get.info(dir, key)).path, days * 864e5)
  }
  writeFiles(dir, { 'tmp/being written by npm': '' })
  t.match(
    await out('du'),
    /3 entries, 600\.0 kB[^]*reclaimable[^]*sharing[^]*Largest[^]*200\.0 kB {2}old[^]*past week +█{30} +200\.0 kB {2}1 entry/,
  )
  t.match(
    await out('prune --max-size 300kB --max-age 30d --dry-run'),
    /^Would remove 2 entries \(1 unused for too long, 1 least recently used\)/,
  )
  t.match(await json('prune --max-size 300kB --max-age 30d'), { removedEntries: 2, removedTemp: 0 })
  fs.renameSync(dir, path.join(cwd, '_cacache'))
  t.equal((await command(['ls', '--npm'], { env: { npm_config_cache: cwd } })).stdout, 'new\n')
  writeFiles(cwd, { npmrc: `cache=${cwd}` })
  t.equal(
    (await command(['ls', '--npm'], { env: { npm_config_userconfig: path.join(cwd, 'npmrc') } })).stdout,
    'new\n',
    "it follows npm's config",
  )
})

t.test('trees, hash URLs and archives', async t => {
  const { cwd, out, json } = shell(t)
  const source = writeFiles(path.join(cwd, 'data'), { 'sub/f.txt': 'inner', top: 'top' })
  const url = (await out('store data --algorithm sha256')).trim()
  t.match(url, /^sha256dir:\/\/\w{64}\.data$/)
  t.same(
    [await out(`ls ${url}`), await out(`ls ${url}/sub`), await out(`get ${url}/sub/f.txt --range 0:2`)],
    ['sub/\ntop\n', 'sub/f.txt\n', 'in'],
  )
  t.match([await json(`info ${url}`), await json(`info ${url}/top`)], [{ tree: true }, { size: 3 }])
  t.equal(fs.readFileSync((await out(`load ${url}/top`)).trim(), 'utf8'), 'top')
  await out(`load ${url} --dest loaded`)
  await out('put tree data')
  t.same(await json('export out.tar --prefix tree'), { entries: 1, skipped: 0 })
  await out('rm --all')
  await out('import -', { input: fs.readFileSync(path.join(cwd, 'out.tar')) })
  await out('get tree -o restored')
  for (const name of ['loaded', 'restored']) t.same(describeFolder(path.join(cwd, name)), describeFolder(source))
})

t.test('use holds a folder for the calling shell, or for a command', async t => {
  const { cwd, dir } = shell(t)
  writeFiles(cwd, { source: 'content' })
  const inShell = (shellName, lines) =>
    run(shellName, ['-c', `hashkeep() { "$NODE" "$CLI" "$@"; }\n${lines}`], {
      cwd,
      input: '',
      env: { NODE: process.execPath, CLI, HASHKEEP_CACHE: dir },
    })
  const use = `hashkeep use --name data --size 1kB file:source md5:${hex('content', 'md5')}`
  for (const name of sample(1, ['bash', 'sh'])) {
    const { stdout } = await inShell(
      name,
      `D=$(${use} 2>/dev/null); hashkeep prune >/dev/null; cat "$D/source"; hashkeep unuse --name data; test -e "$D" || echo ' gone'`,
    )
    t.equal(stdout, 'content gone\n', name)
    const nested = `job() { D=$(${use} | tail -1); hashkeep prune >/dev/null; cat "$D/source"; hashkeep unuse --name data; }; R=$(job); echo "$R"`
    t.equal((await inShell(name, nested)).stdout, 'content\n', `${name}, in a pipeline and a nested substitution`)
  }
  const { stdout: left } = await inShell('sh', `${use}; true`)
  t.ok(fs.existsSync(left.trim()))
  await hashkeep.prune(dir)
  t.notOk(fs.existsSync(left.trim()), 'a shell that has ended holds nothing')
  t.equal(
    (
      await inShell(
        'sh',
        `${use} -- sh -c 'cat "$HASHKEEP_PATH/source"; echo " $1"; exit 7' sh --json; echo $?; ${use} -- no-such-command; echo $?`,
      )
    ).stdout,
    'content --json\n7\n127\n',
  )
  t.same(walk(path.join(dir, 'hashkeep-v1')), ['locks'])
})

t.test('serve, push, pull, --remote and --config', async t => {
  const [host, a, b] = [shell(t), shell(t), shell(t)]
  writeFiles(host.cwd, { 'channels.yaml': 'ci:\n  token: ${TOKEN}\n  write: true\n' })
  const server = startCli(['serve', '--port', '0', '--channels', 'channels.yaml', '--json', '--cache', host.dir], {
    cwd: host.cwd,
    env: { TOKEN: 's3cret' },
  })
  const url = JSON.parse(await server.said('\n')).url.replace('//', '//s3cret@')
  await a.out('put pushed', { input: 'pushed' })
  t.match(await a.out(`push --remote ${url} --dry-run`), /^Would copy 1 entry/)
  t.match(await a.json(`push --remote ${url}`), { copied: 1 })
  await a.out(`put direct --remote ${url}`, { input: 'direct' })
  writeFiles(b.cwd, { 'hashkeep.yaml': `remotes: ['${url}']` })
  t.match(await b.call('get direct'), { code: 1 }, 'a config in the current folder is not picked up')
  t.equal(await b.out('get direct', { env: { HASHKEEP_CONFIG: 'hashkeep.yaml' } }), 'direct')
  t.match(await b.json('pull --config hashkeep.yaml'), { copied: 1, skipped: 1 })
  await a.out(`rm direct --remote ${url}`)
  t.match(await a.json(`prune --remote ${url} --grace 0`), [{ keptRecords: 1, orphans: 1 }])
  t.match(await b.json(`pull --remote ${url} --delete`), { copied: 0, deleted: 1 })
  t.equal(await b.out('ls'), 'pushed\n', '--delete removes what the remote no longer has')
  t.match(await a.call(`put k --remote ${url.replace('s3cret', 'wrong')}`), {
    code: 1,
    stderr: /does not accept the token/,
  })
  server.kill('SIGTERM')
  t.match(await server.done, { code: 0, stderr: /^$/ })
  // Together, since each waits out its retries.
  await Promise.all(
    sample(1, ['put k', 'push', 'pull']).map(async line =>
      t.match(await a.call(`${line} --remote ${url}`), { code: 1, stderr: /^hashkeep: (?!.*s3cret).*\n$/ }, line),
    ),
  )
})
