// test/fixtures/format-1 was written by version 1.0.0. Every later version must read it, so it never changes.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { keysOf, textOf } = require('../support/cache')
const { describeFolder, filesIn, hex, sri, tempDir, writeFiles } = require('../support/files')

const FIXTURE = path.join(__dirname, '..', 'fixtures', 'format-1')
const FILE_URL = `sha256://${hex('by url', 'sha256')}`

async function assertWhole(t, cache) {
  t.same(await keysOf(cache), [
    'algorithms',
    'committed/a',
    'committed/b',
    'empty',
    'ns:ключ',
    'plain',
    FILE_URL,
    'tree',
  ])
  t.match(await cache.get('plain'), {
    data: Buffer.from('second'),
    integrity: sri('second'),
    size: 6,
    metadata: { nested: [1, 'é'] },
    expires: 32503680000000,
  })
  t.same(
    await Promise.all(
      ['algorithms', 'committed/b', 'empty', 'ns:ключ', 'removed', 'expired'].map(key => textOf(cache, key)),
    ),
    ['two', 'b', '', 'значение', undefined, undefined],
  )
  t.equal(String(await cache.stream(`${FILE_URL}/label`).concat()), 'by url')
  const dest = tempDir(t)
  await cache.copyTree('tree', dest)
  t.same(describeFolder(dest), {
    bin: 'folder',
    'bin/run': `${hex('run', 'sha1')} x`,
    hollow: 'folder',
    link: '-> bin/run',
  })
}

function copyOf(t, name) {
  const dir = tempDir(t)
  fs.cpSync(path.join(FIXTURE, name), dir, { recursive: true })
  return dir
}

t.test('a cache folder, with a commit that a crash cut short', async t => {
  const cache = hashkeep.openCache(copyOf(t, 'cache'))
  await assertWhole(t, cache)
  t.match(await cache.verify(), { badContentCount: 0, missingContent: 0, totalEntries: 8 })
  await assertWhole(t, cache)
})

t.test('an archive', async t => {
  const cache = hashkeep.openCache(tempDir(t))
  await cache.import(path.join(FIXTURE, 'archive.tar.gz'))
  await assertWhole(t, cache)
})

t.test('a compressed and encrypted remote', async t => {
  // Packed, because its paths are too long for a checkout on Windows.
  const cwd = tempDir(t)
  await require('tar').extract({ file: path.join(FIXTURE, 'remote.tar.gz'), cwd })
  const remote = { url: `file:${cwd}`, prefix: 'team', compress: true, encryptionKey: 'the key of the fixture' }
  const cache = hashkeep.openCache(tempDir(t), { remotes: [remote] })
  await cache.pull()
  await assertWhole(t, cache)
})

// test/fixtures/format-2 adds what version 1.1.0 does: packs, and a tree's attributes. It never changes either.
t.test('a remote with a packed tree', async t => {
  const cwd = tempDir(t)
  await require('tar').extract({ file: path.join(FIXTURE, '../format-2/remote.tar.gz'), cwd })
  const dest = writeFiles(tempDir(t), { 'bin/stale': '', 'bin/logs/kept': '', other: '' })
  await hashkeep
    .openCache(tempDir(t), { remotes: [`file:${cwd}`] })
    .copyTree('tree', dest, { clean: true, modes: true, times: true })
  t.same(filesIn(dest), ['bin/key', 'bin/large-a', 'bin/large-b', 'bin/logs/kept', 'other'])
  t.match(fs.statSync(path.join(dest, 'bin/key')), { mode: 0o100600, mtimeMs: 1_000_000, size: 3 })
  t.ok(fs.readFileSync(path.join(dest, 'bin/large-b')).equals(Buffer.alloc(5e6, 'b')))
})
