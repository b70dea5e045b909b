const fs = require('node:fs')
const path = require('node:path')
const { PassThrough, Readable } = require('node:stream')
const t = require('tap')
const { openCache } = require('../../..')
const { all, keysOf, newCache, textOf } = require('../../support/cache')
const { blobsIn, bytes, describeFolder, flipBit, tempDir, tempIn, writeFiles } = require('../../support/files')
const { run } = require('../../support/processes')
const { FULL_ONLY } = require('../../support/quick')
const { nextMillisecond } = require('../../support/waits')
const { tarOf } = require('../../support/tar')

async function filled(t) {
  const cache = newCache(t)
  const folder = writeFiles(tempDir(t), { 'a/b': 'shared', large: bytes(1_500_000) })
  await cache.put('keep/value', 'shared', { ttl: '1d', metadata: { a: 1 } })
  await cache.putMany(['keep/\ud800', 'keep/\ud801', 'other'].map(key => ({ key, data: JSON.stringify(key) })))
  await cache.putTree('keep/tree', folder)
  return { cache, folder, archive: path.join(tempDir(t), 'out.tar') }
}

const recordsOf = async (cache, prefix) =>
  (await all(cache.entries({ prefix, select: ['key', 'integrity', 'time', 'expires', 'metadata', 'tree'] }))).sort(
    (a, b) => (a.key < b.key ? -1 : 1),
  )

t.test('an archive is a cache folder when unpacked, and imports as one', async t => {
  const { cache, folder, archive } = await filled(t)
  t.same(await cache.export(archive, { prefix: 'keep/' }), { entries: 4, skipped: 0 })
  const [unpacked, imported, piped] = [openCache(tempDir(t)), newCache(t), newCache(t)]
  await run('tar', ['-xf', archive, '-C', unpacked.dir])
  t.same(await imported.import(archive), { entries: 4, skipped: 0 })
  const pipe = new PassThrough()
  await Promise.all([cache.export(pipe, { glob: 'keep/*' }), piped.import(pipe)])
  for (const copy of [unpacked, imported, piped]) {
    t.same(await recordsOf(copy), await recordsOf(cache, 'keep/'))
    const dest = tempDir(t)
    await copy.copyTree('keep/tree', dest)
    t.same(describeFolder(dest), describeFolder(folder))
    t.match(await copy.verify(), { verifiedContent: 5, reclaimedCount: 0 })
  }
})

t.test('import merges: the newer value stays, and a tar of a whole cache works', FULL_ONLY, async t => {
  const target = newCache(t)
  await target.put('other', 'older')
  await nextMillisecond()
  const { cache, archive } = await filled(t)
  await target.put('keep/value', 'newer')
  await run('tar', ['-czf', archive, '-C', cache.dir, '.'])
  t.same(await target.import(archive), { entries: 4, skipped: 1 })
  t.same([await textOf(target, 'other'), await textOf(target, 'keep/value')], ['"other"', 'newer'])
})

t.test('a touch of the older value does not make it the newer one, on either side of an import', async t => {
  const [older, newer, archive] = [newCache(t), newCache(t), `${tempDir(t)}/archive.tar`]
  await older.put('k', 'older')
  await nextMillisecond()
  await newer.put('k', 'newer')
  await nextMillisecond()
  await older.touch('k', { ttl: '1h' })
  for (const [from, to] of [
    [older, newer],
    [newer, older],
  ]) {
    await from.export(archive)
    await to.import(archive)
    t.equal(await textOf(to, 'k'), 'newer')
  }
})

t.test('a damaged or unsafe archive adds nothing', async t => {
  const { cache, archive } = await filled(t)
  await cache.export(archive)
  const whole = fs.readFileSync(archive)
  const changed = at => Buffer.from(whole).fill(whole[at] ^ 1, at, at + 1)
  const afterEntries = member => Buffer.concat([whole.subarray(0, -1024), tarOf([member])])
  const target = newCache(t)
  const cases = [
    ['EINTEGRITY', changed(whole.indexOf(bytes(1_500_000).subarray(0, 20)))],
    ['EBADARCHIVE', changed(whole.indexOf('"key":"other"'))],
    ['EBADARCHIVE', whole.subarray(0, -1024)],
    ['EBADARCHIVE', whole.subarray(0, 1_000_000)],
    ['EUNSAFEPATH', afterEntries({ path: '../x' })],
    ['EUNSAFEPATH', afterEntries({ path: '/x' })],
    ['EUNSAFEPATH', afterEntries({ path: 'content-v2', type: 'SymbolicLink', linkpath: '..' })],
  ]
  for (const [code, data] of cases) await t.rejects(target.import(Readable.from([data])), { code })
  t.same([await keysOf(target), blobsIn(target.dir), tempIn(target.dir)], [[], [], []])
  await run('tar', ['-cf', archive, '-C', cache.dir, 'index-v5'])
  await t.rejects(target.import(archive), { code: 'EBADARCHIVE', message: /lacks some of its content/ })
})

t.test('export leaves out what has lost its content, and fails on corruption without a file', async t => {
  const { cache, archive } = await filled(t)
  fs.rmSync((await cache.info('other')).path)
  t.same(await cache.export(`${archive}.1`), { entries: 4, skipped: 1 })
  flipBit((await cache.info('keep/value')).path)
  await t.rejects(cache.export(archive), { code: 'EINTEGRITY' })
  t.same([fs.readdirSync(path.dirname(archive)), tempIn(cache.dir)], [['out.tar.1'], []])
})

t.test('an empty archive, a gzipped one, and one of something else', FULL_ONLY, async t => {
  const { cache, folder, archive } = await filled(t)
  await cache.export(archive, { prefix: 'none' })
  t.same(await newCache(t).import(archive), { entries: 0, skipped: 0 })
  await cache.export(`${archive}.gz`)
  await run('gzip', ['-t', `${archive}.gz`])
  t.same(await newCache(t).import(`${archive}.gz`), { entries: 5, skipped: 0 })
  await run('tar', ['-cf', archive, '-C', folder, '.'])
  await t.rejects(cache.import(archive), { code: 'EBADARCHIVE', message: /not an exported cache/ })
  await t.rejects(cache.export(path.join(folder, 'absent', 'x.tar')), {
    code: 'ENOENT',
    path: path.join(folder, 'absent'),
  })
})
