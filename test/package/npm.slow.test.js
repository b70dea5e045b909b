const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { describeFolder, du, filesIn, flipBit, tempDir, writeFiles } = require('../support/files')
const { npm, npmOnHashkeep, startRegistry, stockNpm } = require('../support/npm')
const { cli } = require('../support/processes')

t.test('the real npm, with hashkeep in place of its cacache', async t => {
  const base = tempDir(t)
  const registry = await startRegistry()
  t.teardown(registry.stop)
  const [ours, stock] = [npmOnHashkeep(path.join(base, 'npm')), stockNpm()]
  const [ourCache, stockCache] = ['ours', 'stock'].map(name => path.join(base, name))
  const cwd = writeFiles(path.join(base, 'project'), {
    'package.json': JSON.stringify({ name: 'project', dependencies: { cacache: '20', tar: '7', yaml: '2' } }),
  })
  const install = async (home, cache, ...flags) => {
    for (const name of ['node_modules', 'package-lock.json'])
      fs.rmSync(path.join(cwd, name), { recursive: true, force: true })
    registry.requests.length = 0
    await npm(home, ['install', ...flags], { cwd, cache, registry })
    return describeFolder(path.join(cwd, 'node_modules'))
  }
  const command = async (home, cache, ...args) => (await npm(home, args, { cwd, cache, registry })).stdout
  const dir = path.join(ourCache, '_cacache')

  const expected = await install(stock, stockCache)
  t.ok(Object.keys(expected).length > 500)
  t.same(await install(ours, ourCache), expected, 'a cold install')
  t.match(
    fs.readFileSync(path.join(dir, 'index-v5', filesIn(path.join(dir, 'index-v5'))[0]), 'utf8'),
    /^\n\d+\n/,
    'hashkeep wrote it',
  )
  t.same([await install(ours, ourCache, '--offline'), registry.requests], [expected, []], 'an offline install')
  t.same(await install(stock, ourCache, '--offline'), expected, "stock npm, from hashkeep's cache")
  t.same(await install(ours, stockCache, '--offline'), expected, "hashkeep, from stock npm's cache")
  t.equal(await command(ours, ourCache, 'cache', 'ls'), await command(stock, stockCache, 'cache', 'ls'))
  const summary = text => text.match(/^(Content verified|Index entries).*/gm)
  t.same(
    summary(await command(ours, ourCache, 'cache', 'verify')),
    summary(await command(stock, stockCache, 'cache', 'verify')),
  )

  const tarballs = Object.values(await hashkeep.ls(dir)).filter(({ key }) => key.endsWith('.tgz'))
  const damages = [flipBit, file => fs.truncateSync(file, 100), file => fs.truncateSync(file), fs.rmSync]
  tarballs.forEach((entry, index) => damages[index % damages.length](entry.path))
  t.same(await install(ours, ourCache), expected, 'an install over corrupted tarballs')
  t.match(await hashkeep.verify(dir), { badContentCount: 0, missingContent: 0 })

  const prune = (...flags) => cli(['prune', '--npm', ...flags], { env: { npm_config_cache: stockCache } })
  await prune('--max-age', '30d', '--grace', '0')
  t.same(await install(stock, stockCache, '--offline'), expected, 'stock npm, offline, after a prune')
  await prune('--max-size', '700kB')
  t.ok(du(path.join(stockCache, '_cacache')) <= 700_000)
  t.notMatch(await command(stock, stockCache, 'cache', 'verify'), /Missing|Corrupted|garbage/)
  t.same(await install(stock, stockCache), expected, 'stock npm, after a prune that evicted')
})
