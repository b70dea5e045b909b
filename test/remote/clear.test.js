const t = require('tap')
const { openCache } = require('../..')
const { keysOf, newCache } = require('../support/cache')
const { tempDir } = require('../support/files')
const { watchedStore } = require('../support/stores')
const { nextMillisecond } = require('../support/waits')

const itemsOf = (...keys) => keys.map(key => ({ key, data: key, metadata: { old: key.endsWith('old') } }))

t.test('clear with remotes deletes the same keys on each writable remote', async t => {
  const [first, second, readOnly] = [newCache(t), newCache(t), newCache(t)]
  for (const remote of [first, second, readOnly])
    await remote.putMany(itemsOf('a:theirs', 'a:hidden', 'a:old', 'b:old'))
  const cache = newCache(t, {
    remotes: [`file:${first.dir}`, `file:${second.dir}`, { url: `file:${readOnly.dir}`, readOnly: true }],
  })
  await require('../..').rm.entry(cache.dir, 'a:hidden')
  await cache.putMany(itemsOf('a:ours', 'c:ours'))
  const left = async () => (await cache.flush(), Promise.all([cache, first, second].map(each => keysOf(each))))

  await cache.namespace('a').clear({ where: { old: true }, remotes: true })
  t.same((await left())[2], ['a:hidden', 'a:ours', 'a:theirs', 'b:old', 'c:ours'])
  await cache.clear({ prefix: 'a:', remotes: true })
  t.same(await left(), [['c:ours'], ['b:old', 'c:ours'], ['b:old', 'c:ours']])
  await cache.clear({ remotes: false })
  t.same(await left(), [[], ['b:old', 'c:ours'], ['b:old', 'c:ours']])
  await t.rejects(cache.clear({ remotes: 'false' }), { code: 'EBADOPTION' })
  await t.rejects(cache.clear({ prefix: undefined, remotes: true }), { code: 'EBADOPTION' })
  await cache.clear({ remotes: true })
  t.same([await left(), (await keysOf(readOnly)).length], [[[], [], []], 4])
})

t.test('where goes by the newer side, if the local copy does not match', async t => {
  const remote = newCache(t)
  const cache = newCache(t, { remotes: [`file:${remote.dir}`] })
  const unshared = openCache(cache.dir)
  await remote.put('newer here', 'old', { metadata: { tag: 'a' } })
  await unshared.put('newer there', 'old', { metadata: { tag: 'b' } })
  await nextMillisecond()
  await unshared.put('newer here', 'new', { metadata: { tag: 'b' } })
  await remote.put('newer there', 'new', { metadata: { tag: 'a' } })
  await cache.clear({ where: { tag: 'a' }, remotes: true }).then(() => cache.flush())
  t.same([await keysOf(cache), await keysOf(remote)], [['newer here'], ['newer here']])
})

t.test('in an outage it fails, and the deletes of the keys that it knew arrive later', async t => {
  let fault
  const inner = watchedStore(t, () => fault && Promise.reject(fault))
  const store = { ...inner }
  store.list = async function* (...args) {
    if (fault) throw fault
    yield* inner.list(...args)
  }
  const [dir, options] = [tempDir(t), { remotes: [{ store, retries: 0 }] }]
  const cache = openCache(dir, options)
  await cache.put('key', 'value').then(() => cache.flush())
  fault = Object.assign(new Error('down'), { code: 'ECONNREFUSED' })
  await t.rejects(cache.clear({ remotes: true }), { code: 'ECONNREFUSED' })
  await t.rejects(cache.close(), { code: 'EUPLOAD' })
  fault = undefined
  await openCache(dir, options).close()
  t.same(await keysOf(openCache(inner.dir)), [])
})
