// Caches that share one folder and one remote: the later of their changes to a key is the one that the remote keeps.
const t = require('tap')
const { openCache } = require('../..')
const { newCache, textOf } = require('../support/cache')
const { sleep } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')
const { gate, watchedStore } = require('../support/stores')

t.jobs = 8

const CHANGES = {
  put: (cache, who) => cache.put('key', who),
  'put twice': (cache, who) => cache.put('key', 'passing').then(() => cache.put('key', who)),
  delete: cache => cache.delete('key'),
  touch: cache => cache.touch('key', { ttl: '1h' }),
}

/** The remote has an old value. The first change is made, and is held at the store's call `heldAt` until `open`. */
async function holding(t, change, heldAt) {
  const [reached, held] = [gate(), gate()]
  let isArmed = false
  const store = watchedStore(t, call => {
    if (!isArmed || call !== heldAt) return
    isArmed = false
    reached.open()
    return held.passed
  })
  const first = newCache(t, { remotes: [{ store, timeout: '1m' }] })
  const second = openCache(first.dir, { remotes: [store] })
  t.teardown(() => second.close())
  await first.put('key', 'old').then(() => first.flush())
  isArmed = true
  await CHANGES[change](first, 'first')
  await reached.passed
  return { first, second, open: held.open, remote: openCache(store.dir) }
}

for (const [earlier, later, expected] of [
  ['put', 'put', 'second'],
  ['put', 'put twice', 'second'],
  ['put', 'delete', undefined],
  ['put', 'touch', 'first'],
  ['delete', 'put', 'second'],
  ['touch', 'delete', undefined],
])
  t.test(`a ${later} waits for another cache's ${earlier}`, async t => {
    const { first, second, open, remote } = await holding(t, earlier, `${earlier === 'delete' ? earlier : 'put'} index`)
    await CHANGES[later](second, 'second')
    // Time in which the later change would arrive if it did not wait.
    await Promise.race([second.flush(), sleep(150)])
    open()
    await Promise.all([first.flush(), second.flush()])
    t.equal(await textOf(remote, 'key'), expected)
    if (later === 'touch') t.ok((await remote.info('key')).expires)
  })

for (const [later, expected] of [
  ['put', 'second'],
  ['delete', undefined],
])
  t.test(`a ${later} does not wait for a long upload, which then does not undo it`, FULL_ONLY, async t => {
    const { first, second, open, remote } = await holding(t, 'put', 'put content')
    await CHANGES[later](second, 'second')
    await second.flush()
    t.equal(await textOf(remote, 'key'), expected)
    open()
    await first.flush()
    t.equal(await textOf(remote, 'key'), expected)
  })
