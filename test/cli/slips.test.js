// What a hurried user types.
const { once } = require('node:events')
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { doubtAboutFolder } = require('../../dist/cli/cache-folder')
const { command } = require('../support/command')
const { filesIn, fingerprint, tempDir, tempIn, writeFiles } = require('../support/files')
const { intercepting } = require('../support/hooks')
const { run, startCli, until } = require('../support/processes')
const { FULL_ONLY, sample } = require('../support/quick')
const { callsMade } = require('../support/waits')

t.test("the commands that delete refuse another tool's folder", async t => {
  const tag = 'Signature: 8a477f597d28d172789f06886806bc55\n# Made by cargo.\n'
  const files = { 'CACHEDIR.TAG': tag, 'tmp/notes.txt': '', 'content-v2/about.md': '', 'index-v1/page.html': '' }
  const dir = writeFiles(tempDir(t), files)
  const before = fingerprint(dir)
  for (const result of await Promise.all(
    [['verify'], ['prune'], ['rm', '--all']].map(args => command([...args, '--cache', dir])),
  ))
    t.match(result, { code: 2, stderr: /does not look like a cache/ })
  t.same(fingerprint(dir), before)
})

t.test("common options may come first, and another tool's command names ours", async t => {
  const dir = tempDir(t)
  await hashkeep.put(dir, 'n:k', 'value')
  const meant = {
    clear: 'rm --all',
    clean: 'prune',
    delete: 'rm',
    del: 'rm',
    stats: 'du',
    set: 'put',
    list: 'ls',
    cat: 'get',
  }
  for (const [word, ours] of Object.entries(meant))
    t.match(await command(['--cache', dir, word]), { code: 2, stderr: `'hashkeep ${ours}'` })
  t.equal((await command(['--cache', dir, '--namespace=n', 'ls'])).stdout, 'k\n')
})

t.test('a unit that looks like a slip is accepted, with a warning of how it was read', async t => {
  const dir = tempDir(t)
  const config = text => ['ls', '--config', path.join(writeFiles(tempDir(t), { 'c.yaml': text }), 'c.yaml')]
  const cases = [
    [['prune', '--max-size', '2'], /^hashkeep: Warning: --max-size 2 was read as bytes; .* 2MB\n$/],
    [['prune', '--max-age', '1M'], /^hashkeep: Warning: --max-age 1M was read as minutes; .* 1mo\n$/],
    [['put', 'k', '--ttl', '6M'], /--ttl 6M was read as minutes/],
    [config('ttl: 3600'), /^hashkeep: Warning: ttl 3600 was read as milliseconds.*\n$/],
    [config('maxTtl: ${UNSET:-60}'), /maxTtl 60 was read as milliseconds/],
    [config('maxSize: 500'), /^hashkeep: Warning: maxSize 500 was read as bytes.*\n$/],
    [['prune', '--max-age', '1mo', '--grace', '1m', '--max-size', '5000000'], /^$/],
    [config('ttl: 1y\nminTtl: 0'), /^$/],
  ]
  await Promise.all(
    cases.map(async ([args, stderr]) => t.match(await command([...args, '--cache', dir]), { code: 0, stderr })),
  )
})

t.test(
  'a new folder is not taken for a foreign one while another command begins or ends its work there',
  FULL_ONLY,
  async t => {
    const doubts = []
    for (const call of [dir => hashkeep.put(dir, 'k', 'v'), hashkeep.prune, hashkeep.verify]) {
      const dir = tempDir(t)
      const copies = []
      const copyFirst = (_name, _args, proceed) => {
        copies.push(tempDir(t))
        fs.cpSync(dir, copies.at(-1), { recursive: true })
        return proceed()
      }
      await intercepting(copyFirst, () => call(dir))
      for (const copy of copies) doubts.push(await doubtAboutFolder(copy))
    }
    t.same([doubts.length > 20, doubts.filter(Boolean)], [true, []], 'at each of its file calls')

    for (const idle of ['hashkeep-v1', 'tmp']) {
      const dir = tempDir(t)
      fs.mkdirSync(path.join(dir, idle))
      const removeOnceListed = async (name, _args, proceed) => {
        const result = await proceed()
        if (name === 'readdir') fs.rmSync(path.join(dir, idle), { recursive: true, force: true })
        return result
      }
      t.equal(await intercepting(removeOnceListed, () => doubtAboutFolder(dir)), undefined, `as ${idle} is removed`)
    }
    for (const files of [
      { 'CACHEDIR.TAG': '', notes: '' },
      { 'CACHEDIR.TAG': '', 'tmp/notes': '' },
      { 'CACHEDIR.TAG': 'cargo' },
    ])
      t.match(await doubtAboutFolder(writeFiles(tempDir(t), files)), { isForeign: true }, Object.keys(files).join())
  },
)

t.test('a ~ that the shell left alone is the home folder, unless ./~ exists', async t => {
  const [HOME, cwd] = [writeFiles(tempDir(t), { 'c.yaml': 'ttl: 1h', 'folder/a': 'a' }), tempDir(t)]
  const call = (args, env) => command(args, { cwd, env: { HOME, ...env } })
  await call(['put', 'k', '~/folder/a', '--cache=~/x', '--config=~/c.yaml'])
  await call(['put', 't', '~/folder'], { HASHKEEP_CACHE: '~/x', HASHKEEP_CONFIG: '~/c.yaml' })
  for (const key of ['k', 't']) await call(['get', key, `--output=~/${key}`, '--cache=~/x'])
  t.same(
    [fs.readdirSync(cwd), filesIn(HOME).filter(name => !name.startsWith('x/'))],
    [[], ['c.yaml', 'folder/a', 'k', 't/a']],
  )
  fs.mkdirSync(path.join(cwd, '~'))
  await call(['put', 'here', '--cache=~/x'])
  t.same(Object.keys(await hashkeep.ls(path.join(cwd, '~/x'))), ['here'])
})

t.test('another spelling of an encrypted remote is still encrypted', FULL_ONLY, async t => {
  const dir = tempDir(t)
  const encryptionKey = 'ab'.repeat(32)
  const remotes = [
    { url: `file:${dir}/r`, encryptionKey },
    { url: `file:${dir}/p`, prefix: 'team', encryptionKey },
  ]
  writeFiles(dir, { 'c.json': JSON.stringify({ remotes }), 'r/other': '' })
  fs.symlinkSync('r', `${dir}/link`)
  const spellings = [
    `file:${dir}/r/`,
    `file://${dir}/x/../r`,
    `FILE:${dir}//%72`,
    `file:${dir}/link`,
    `file:${dir}/p/team`,
  ]
  const putTo = (url, index) =>
    command(['put', `k${index}`, '--cache', `${dir}/c`, '--config', `${dir}/c.json`, '--remote', url], {
      input: 'secret',
    })
  t.same(
    (await Promise.all(spellings.map(putTo))).map(({ stderr }) => stderr),
    spellings.map(() => ''),
  )
  const stored = ['r', 'p/team'].flatMap(name =>
    filesIn(`${dir}/${name}`).map(file => fs.readFileSync(`${dir}/${name}/${file}`)),
  )
  t.same([stored.length, stored.filter(bytes => bytes.includes('secret'))], [8, []])
})

t.test('a folder that holds no cache gets a note, and nothing is made', FULL_ONLY, async t => {
  const npm = tempDir(t)
  await hashkeep.put(path.join(npm, '_cacache'), 'k', 'value')
  const before = fingerprint(npm)
  const commands = [
    ['du', 0, 0],
    ['ls', 0, 0],
    ['verify', 0, 2],
    ['prune', 0, 2],
    ['rm --all', 0, 2],
    ['get k', 1, 1],
    ['rm k', 1, 1],
  ]
  await Promise.all(
    commands.map(async ([line, ifMissing, ifNpm]) => {
      t.match(
        await command([...line.split(' '), '--cache', `${npm}/typo`]),
        { code: ifMissing, stderr: /^.*typo does not exist.*\n$/ },
        line,
      )
      t.match(
        await command([...line.split(' '), '--cache', npm]),
        { code: ifNpm, stderr: /^.*npm's is .*_cacache.*\n$/ },
        line,
      )
    }),
  )
  t.same(fingerprint(npm), before)
})

/** Resolves once no thread of the process has run for several looks in a row. */
function blocked(pid) {
  const isAsleep = thread => /\) S /.test(fs.readFileSync(`/proc/${pid}/task/${thread}/stat`, 'utf8'))
  let looks = 0
  return until(() => (looks = fs.readdirSync(`/proc/${pid}/task`).every(isAsleep) ? looks + 1 : 0) === 5)
}

t.test('a command that waits on a pipe exits when it is told to', FULL_ONLY, async t => {
  const dir = tempDir(t)
  await hashkeep.put(dir, 'k', Buffer.alloc(3_000_000))
  const commands = sample(2, [
    'get k -o PIPE',
    'export PIPE',
    'put new PIPE',
    'store PIPE',
    'import PIPE',
    'import -',
    'get k',
    'export -',
    'get k -o STALLED',
  ])
  const stop = async (command, index) => {
    const pipe = path.join(tempDir(t), `pipe${index}`)
    await run('mkfifo', [pipe])
    const held = command.includes('STALLED') && fs.openSync(pipe, 'r+')
    const child = startCli([...command.replace(/PIPE|STALLED/, pipe).split(' '), '--cache', dir])
    child.stdout.pause()
    // The handler for SIGHUP, which Node does not set itself, shows that the command has begun.
    await until(
      () => parseInt(/SigCgt:\s*\w*(\w)\n/.exec(fs.readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1], 16) & 1,
    )
    await blocked(child.pid)
    child.kill('SIGTERM')
    const [code] = await once(child, 'exit')
    child.stdout.resume()
    if (held) fs.closeSync(held)
    return code
  }
  t.same(
    await Promise.all(commands.map(stop)),
    commands.map(() => 143),
  )
  t.same([tempIn(dir), Object.keys(await hashkeep.ls(dir))], [[], ['k']])
})

t.test('a named pipe carries a whole value in and out', FULL_ONLY, async t => {
  const [dir, pipe] = [tempDir(t), path.join(tempDir(t), 'pipe')]
  await run('mkfifo', [pipe])
  const [from, to] = [hashkeep.openCache(dir), hashkeep.openCache(dir).namespace('n')]
  const { integrity } = await from.put('k', Buffer.alloc(3_000_000, 'abc'))
  const opened = callsMade((name, file) => name === 'open' && file === pipe)
  const [copied] = await Promise.all([to.putFile('k', pipe), opened.then(() => from.copy('k', pipe))])
  t.equal(copied.integrity, integrity)
})

t.test("ls and info show the size of a tree's files, and do not use it", async t => {
  const [dir, remote] = [tempDir(t), `file:${tempDir(t)}`]
  const cache = hashkeep.openCache(dir, { remotes: [remote] })
  const tree = await cache.putTree('tree', writeFiles(tempDir(t), { a: 'a'.repeat(20_000), 'b/c': 'c'.repeat(10_000) }))
  await cache.put('file', 'f'.repeat(10_000))
  await cache.close()
  fs.utimesSync(tree.path, 1000, 1000)
  for (const where of [
    ['--cache', dir],
    ['--cache', tempDir(t), '--remote', remote],
  ]) {
    const output = async (...args) => (await command([...args, ...where])).stdout
    t.match(await output('ls', '-l', '--sort', 'size'), /^ +(30|29)\S* \w+ .* tree\n.* file\n$/)
    const [first, second] = JSON.parse(await output('ls', '--json', '--sort', 'size'))
    t.same([first.size, first.treeSize, 'treeSize' in second], [tree.size, 30_000, false])
    t.match(await output('info', 'tree'), /^size +30000$/m)
    t.match(JSON.parse(await output('info', 'tree', '--json')), { size: tree.size, treeSize: 30_000 })
  }
  t.equal(fs.statSync(tree.path).atimeMs, 1_000_000)
  fs.rmSync(tree.path)
  t.match(await command(['ls', '-l', '--prefix', 't', '--cache', dir]), { code: 0, stdout: /^ +- .* tree\n$/ })
})

t.test('a pattern as a key, and a file as a key, name what was meant', async t => {
  const [dir, cwd] = [tempDir(t), writeFiles(tempDir(t), { 'report.pdf': 'pages' })]
  await hashkeep.put(dir, 'build', 'value')
  for (const [args, code, stderr, input] of [
    [['rm', 'b*'], 1, "hashkeep rm --glob 'b*'"],
    ...['get', 'info', 'ls'].map(name => [[name, 'b?ild'], 1, "hashkeep ls --glob 'b?ild'"]),
    [['get', 'https://host/?query'], 1, "'hashkeep ls' lists"],
    [['put', 'report.pdf'], 0, "'hashkeep put KEY FILE'"],
    [['put', 'report.pdf'], 0, /^$/, 'pages'],
    [['put', 'report.pdf', 'key'], 1, "'hashkeep put KEY FILE'"],
    [['put', 'key', 'some text'], 1, "'echo TEXT | hashkeep put KEY'"],
  ])
    t.match(await command([...args, '--cache', dir], { cwd, input: input ?? '' }), { code, stderr }, args.join(' '))
  t.ok(await hashkeep.get.info(dir, 'build'))
})
