// test/fixtures/format-1 was written by version 1.0.0. Every later version must read it, so it never changes.
const fs = require('node:fs')
const path = require('node:path')
const v8 = require('node:v8')
const t = require('tap')
const hashkeep = require('../..')
const { fileStore } = require('hashkeep/stores')
const { keysOf, textOf } = require('../support/cache')
const { describeFolder, filesIn, hex, sri, tempDir, writeFiles } = require('../support/files')
const { FULL_ONLY } = require('../support/quick')
const { memoryStore } = require('../support/stores')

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

// test/fixtures/format-3 was written by version 1.2.0, and has all that it newly stores. It never changes either.
t.test(
  "new fields of records and trees, HTTP variants, sealed JSON, a server's scope and a step",
  FULL_ONLY,
  async t => {
    const cwd = tempDir(t)
    await require('tar').extract({ file: path.join(FIXTURE, '../format-3/cache.tar.gz'), cwd })
    const cache = hashkeep.openCache(cwd)
    t.match(await cache.verify(), { badContentCount: 0, missingContent: 0, rejectedEntries: 0 })

    await cache.touch('touched')
    const { time, expires } = await cache.info('touched')
    t.ok(Math.abs(expires - time - 500 * 365 * 86_400_000) < 1000, 'the life that it was stored with')

    t.same(await cache.json().get('compressed'), { packed: true })
    t.same(await cache.json(undefined, { encryptionKey: 'the key of the fixture' }).get('encrypted'), { secret: 'é' })

    const stale = { http: true, staleIfError: '500y' }
    for (const language of ['de', 'fr']) {
      const options = { ...stale, headers: { 'accept-language': language } }
      const entry = await cache.fetch('https://example.com/', () => Promise.reject(new Error('down')), options)
      t.equal(String(entry.data), `in ${language}`)
    }

    const dest = writeFiles(tempDir(t), { 'dist/old': '', 'dist/logs/kept': '', other: '' })
    await cache.copyTree('ordered', dest, { clean: true })
    t.same(filesIn(dest), ['dist/app', 'dist/logs/kept', 'other'])

    const [step] = (await keysOf(cache)).filter(key => key.startsWith('run/'))
    const outputs = tempDir(t)
    await cache.copyTree(step, outputs)
    t.same(filesIn(outputs), ['out/made'])

    const server = await hashkeep.serve(cache, {
      channels: { ci: { token: 'ci' }, pr: { token: 'pr', scope: 'branches' } },
    })
    t.teardown(() => server.close())
    const read = token => fetch(`${server.url}/keys/scoped`, { headers: { authorization: `Bearer ${token}` } })
    t.same([await (await read('pr')).text(), (await read('ci')).status], ['from a branch', 404])
    const client = hashkeep.openCache(tempDir(t), { remotes: [server.url.replace('//', '//ci@')] })
    const served = tempDir(t)
    await client.copyTree('served', served)
    t.same(filesIn(served), ['dist/app', 'dist/logs/log'])

    // `seenOn` names a remote by its label.
    const emptied = { ...memoryStore(), label: 'fixture' }
    t.equal(await textOf(cache, 'seen'), 'was on the remote')
    t.equal(await textOf(hashkeep.openCache(cwd, { remotes: [emptied], refresh: 'strict' }), 'seen'), undefined)
  },
)

// test/fixtures/format-4 was written by version 1.3.0, and has all that it newly stores. It never changes either.
t.test(
  "an outbox, marks of deletes, serialized values, an extracted archive, reserves and a step's rights",
  async t => {
    const cwd = tempDir(t)
    await require('tar').extract({ file: path.join(FIXTURE, '../format-4/folders.tar.gz'), cwd })
    const [dir, remote] = [path.join(cwd, 'cache'), path.join(cwd, 'remote')]

    // The notes name their remote by its label. They go first, because maintenance would find them too old.
    await hashkeep.openCache(dir, { remotes: [{ ...fileStore(remote), label: 'fixture' }] }).close()
    const shared = hashkeep.openCache(remote)
    t.same([await keysOf(shared), await textOf(shared, 'unsent')], [['amended', 'unsent'], 'new'])
    t.same((await shared.info('amended')).metadata, { ours: 1, theirs: 1 })

    const cache = hashkeep.openCache(dir)
    t.match(await cache.verify(), { badContentCount: 0, missingContent: 0, rejectedEntries: 0 })
    const inBrackets = { serialize: value => `<${value}>`, deserialize: text => text.slice(1, -1) }
    const sealed = { serializer: v8, encryptionKey: 'the key of the fixture' }
    t.same(await cache.json(undefined, { serializer: v8 }).get('binary'), new Map([['at', new Date(0)]]))
    t.equal(await cache.json(undefined, { serializer: inBrackets }).get('text'), 'é')
    t.same(await cache.json(undefined, sealed).get('sealed'), Buffer.from('secret'))

    const archive = 'sha512-z5ZasUQL9qKTc7iQfiUIrG40VCnmwIZu7tPQw3rpIqLAOrP73EdiUxd3sY9t0iqHisjoBjgLLxy/fr4nC+7Smw=='
    await cache.extract(archive, path.join(cwd, 'package'), { strip: 1 })
    t.same(filesIn(path.join(cwd, 'package')), ['index.js', 'lib/a.js'])

    const [step] = await keysOf(cache, { prefix: 'run/' })
    t.match(await cache.copyTree(step, path.join(cwd, 'outputs')), { metadata: { rights: 'ed47ba11c1c79d1a' } })
    t.same(filesIn(path.join(cwd, 'outputs')), ['out/made'])

    // Without its reserve, the scope would be the first to go.
    await cache.put('large', Buffer.alloc(3e6))
    await cache.prune({ maxSize: '2MB', grace: 0 })
    const server = await hashkeep.serve(cache, { channels: { pr: { token: 'pr', scope: 'branches' } } })
    t.teardown(() => server.close())
    const response = await fetch(`${server.url}/keys/scoped`, { headers: { authorization: 'Bearer pr' } })
    t.equal(await response.text(), 'from a branch')
  },
)
