// Machines that store the same content for different times.
const t = require('tap')
const hashkeep = require('../..')
const { newCache } = require('../support/cache')
const { tempDir, writeFiles } = require('../support/files')
const { fakeClock } = require('../support/hooks')

for (const kind of ['data', 'folder']) {
  t.test(`another machine does not shorten the life of a URL of ${kind}`, async t => {
    const clock = fakeClock(t)
    const content = kind === 'data' ? Buffer.from('text') : writeFiles(tempDir(t), { file: 'text' })
    const remotes = [`file:${tempDir(t)}`]
    const onNewMachine = async (work, options = { remotes }) => {
      clock.advance(10)
      const cache = newCache(t, options)
      return work(cache).finally(() => cache.flush())
    }
    const url = await onNewMachine(cache => cache.store(content, { ttl: '9h' }))
    const expiry = () => onNewMachine(async cache => (await cache.info(url))?.expires)
    const first = await expiry()
    t.ok(first > Date.now())
    for (const ttl of ['1h', 0]) {
      await onNewMachine(cache => cache.store(content, { ttl }))
      t.equal(await expiry(), first)
    }
    await onNewMachine(async cache => {
      await cache.store(content, { ttl: '1h' })
      await cache.flush()
      await cache.setMetadata(url, 'note')
    })
    await onNewMachine(async offline => {
      await offline.store(content, { ttl: '1h' })
      const online = hashkeep.openCache(offline.dir, { remotes })
      t.match(await online.push().finally(() => online.close()), { copied: 1 })
    }, {})
    t.equal(await expiry(), first)

    const keeper = newCache(t, { remotes: [{ url: remotes[0], readOnly: true }] })
    await keeper.store(content)
    await onNewMachine(cache => cache.store(content, { ttl: '1h' }))
    await keeper.pull()
    t.equal((await keeper.info(url)).expires, undefined)

    await onNewMachine(cache => cache.touch(url, { ttl: '1h' }))
    t.ok((await expiry()) < first, 'a touch does')
  })
}

t.test('a push sends the longer life of an earlier store', async t => {
  const clock = fakeClock(t)
  const [remote, offline] = [newCache(t), newCache(t)]
  const url = await offline.store(Buffer.from('text'), { ttl: '9h' })
  clock.advance(10)
  await remote.store(Buffer.from('text'), { ttl: '1h' })
  const online = hashkeep.openCache(offline.dir, { remotes: [`file:${remote.dir}`] })
  t.teardown(() => online.close())
  t.same([(await online.push()).copied, (await online.push()).copied], [1, 0])
  t.equal((await remote.info(url)).expires, (await offline.info(url)).expires)
})
