const { constants, existsSync } = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { MAINTENANCE_LOCK } = require('../../dist/core/content/pins')
const { withLock } = require('../../dist/core/locks/lock')
const { writerFor } = require('../../dist/fs/writer')
const { eventsOf, keysOf, newCache } = require('../support/cache')
const { bytes, du, tempIn } = require('../support/files')
const { fakeClock, intercepting, recordCalls } = require('../support/hooks')
const { beforeFirst } = require('../support/probes')
const { sleep, startScript, times, until } = require('../support/processes')
const { FULL_ONLY, sample } = require('../support/quick')
const { callsMade, idle, nextMillisecond } = require('../support/waits')

const correctsCounter = (name, [path, flags]) =>
  name === 'open' && path.endsWith('usage') && flags === constants.O_WRONLY

t.test('it trims the least recently used, without a scan for each put', FULL_ONLY, async t => {
  for (const memoize of sample(1, [false, true])) {
    const cache = newCache(t, { maxSize: '4MB', memoize })
    const evicted = eventsOf(cache, ['evict'])
    await cache.put('hot', 'read all the time')
    const calls = await recordCalls(async () => {
      for (let index = 0; index < 400; index++) {
        await cache.put(`k${index}`, bytes(20_000, index))
        if (index % 4 === 0) await nextMillisecond().then(() => cache.get('hot'))
      }
      await cache.flush()
    })
    const keys = await keysOf(cache)
    t.ok(du(cache.dir) <= 4e6 && du(cache.dir) > 2.5e6, `${du(cache.dir)} bytes`)
    t.same([keys.includes('hot'), keys.includes('k399'), keys.includes('k0')], [true, true, false])
    t.same([evicted.length, cache.stats.evictions], [401 - keys.length, 401 - keys.length])
    t.ok(calls.filter(({ name, path }) => name === 'readdir' && path.endsWith('index-v5')).length < 25)
  }
})

t.test('overwritten values are reclaimed before anything is evicted', FULL_ONLY, async t => {
  const cache = newCache(t, { maxSize: '2MB' })
  await cache.put('idle', 'never read')
  for (let index = 0; index < 100; index++) await cache.put('k', bytes(100_000, index))
  await cache.flush()
  t.same([await keysOf(cache), du(cache.dir) <= 2e6], [['idle', 'k'], true])
})

/** Trims a cache that is just over its limit. A value of that `share` of it is put in each of the trim's first `writes` rounds. */
async function trimBesideWrites(t, share, writes) {
  const filled = newCache(t)
  for (let index = 0; index < 300; index++) await filled.put(`old${index}`, bytes(40_000, index))
  const maxSize = du(filled.dir) - 100_000
  const cache = hashkeep.openCache(filled.dir, { maxSize })
  let [rounds, surveys] = [0, 0]
  const watch = async (name, [path, flags], proceed) => {
    if (name === 'readdir' && path.endsWith('index-v5')) surveys++
    if (correctsCounter(name, [path, flags]) && ++rounds <= writes)
      await cache.put(`new${rounds}`, bytes(Math.round(share * maxSize), 1000 + rounds))
    return proceed()
  }
  await intercepting(watch, () => cache.put('first', 'starts the trim').then(() => cache.flush()))
  await cache.close()
  return { rounds, surveys, share: du(cache.dir) / maxSize }
}

t.test('a trickle of writes does not keep a trim going', FULL_ONLY, async t => {
  const { rounds, share } = await trimBesideWrites(t, 0.007, Infinity)
  t.equal(rounds, 1)
  t.ok(share > 0.7 && share < 0.8, `${share} of the limit`)
})

t.test('what is written during a trim is counted, and trimmed in its turn', FULL_ONLY, async t => {
  const { surveys, share } = await trimBesideWrites(t, 0.32, 1)
  t.equal(surveys, 2)
  t.ok(share > 0.7 && share < 0.8, `${share} of the limit`)
})

t.test('flush trims again if a write overtook a trim that has ended since', async t => {
  const maxSize = 5e6
  const cache = newCache(t, { maxSize })
  const lock = `${cache.dir}/hashkeep-v1/locks/maintenance`
  await cache.put('old', bytes(0.05 * maxSize, 'old'))
  await cache.flush()
  let late
  const overtake = beforeFirst(correctsCounter, () => (late = cache.put('late', bytes(0.05 * maxSize, 'late'))))
  await intercepting(overtake, async () => {
    await cache.put('over', bytes(0.96 * maxSize, 'over'))
    await until(() => late && !existsSync(lock))
    await idle()
  })
  t.ok(du(cache.dir) > maxSize)
  await cache.flush()
  t.same([await keysOf(cache), du(cache.dir) <= maxSize], [['late'], true])
})

t.test('with several writers it stays within a quarter over, and keys that are read survive', FULL_ONLY, async t => {
  const cache = newCache(t, { maxSize: '8MB' })
  await cache.put('hot', 'read all the time')
  const write = async ({ openCache }, dir, name) => {
    const cache = openCache(dir, { maxSize: '8MB' })
    for (let index = 0; index < 100; index++) {
      await cache.putMany(
        [0, 1, 2, 3].map(part => ({
          key: `${name}.${index}.${part}`,
          data: require('node:crypto').randomBytes(part * 20_000),
        })),
      )
      if (!(await cache.get('hot'))) throw new Error('the hot key was evicted')
    }
    await cache.close()
  }
  let [running, largest] = [true, 0]
  const writers = times(3, name => startScript(write, cache.dir, name))
  const ended = Promise.all(writers.map(writer => writer.done)).finally(() => (running = false))
  await until(() => {
    // Beside running writers, du adds files that a trim has since deleted to those that took their room.
    // So a new peak counts only as it is measured with the writers stopped.
    if (du(cache.dir) > largest) {
      for (const writer of writers) writer.kill('SIGSTOP')
      largest = Math.max(largest, du(cache.dir))
      for (const writer of writers) writer.kill('SIGCONT')
    }
    return !running
  })
  for (const result of await ended) t.match(result, { code: 0, stderr: /^$/ })
  t.ok(largest > 6e6 && largest <= 10e6, `at most ${largest} bytes`)
})

for (const share of [0.7, 0.99]) {
  t.test(
    `bursts of eight writers into ${share} of the limit stay within a quarter over, with no trim`,
    FULL_ONLY,
    async t => {
      const filled = newCache(t)
      const caches = times(8, () => hashkeep.openCache(filled.dir, { maxSize: '8MB' }))
      // Each writer first sees the cache nearly empty, and must not go by that a moment later.
      for (const cache of caches) await cache.put('first', 'value').then(() => cache.flush())
      const filler = hashkeep.openCache(filled.dir, { maxSize: '8MB' })
      await filler.put('large', bytes(share * 8e6 - 100_000))
      await Promise.all([filler.close(), sleep(25)])
      let bursts
      const size = await withLock(writerFor(filled.dir), MAINTENANCE_LOCK, async () => {
        const itemsOf = name =>
          times(40, index => ({ key: `${name}.${index}`, data: bytes(20_000, `${name}.${index}`) }))
        bursts = Promise.all(caches.map((cache, name) => cache.putMany(itemsOf(name))))
        await until(() => du(filled.dir) > 9e6)
        await callsMade((name, folder) => name === 'readdir' && folder.endsWith(MAINTENANCE_LOCK.name), 400)
        return du(filled.dir)
      })
      await bursts
      await Promise.all(caches.map(cache => cache.close()))
      t.ok(size <= 10e6, `${size} bytes`)
    },
  )
}

t.test('a value over a limit is refused as soon as it passes it, and evicts nothing', async t => {
  for (const name of ['maxEntrySize', 'maxSize']) {
    const cache = newCache(t, { [name]: '1MB' })
    await cache.put('k', 'kept')
    let sent = 0
    const endless = (async function* () {
      for (;;) yield bytes(100_000, sent++)
    })()
    for (const data of [bytes(1_000_001), endless])
      await t.rejects(cache.put('k', data), { code: 'ETOOLARGE', message: new RegExp(name) })
    t.same([sent, String((await cache.get('k')).data), tempIn(cache.dir)], [11, 'kept', []])
    await cache.put('large', bytes(990_000))
    await cache.flush()
    t.ok(await cache.has('large'), 'one just under it stays')
  }
})

t.test('the counter corrects itself after writes that it never heard of', FULL_ONLY, async t => {
  const cache = newCache(t, { maxSize: '1MB' })
  await cache.put('a', 'a')
  await cache.flush()
  for (let index = 0; index < 30; index++) await require('cacache').put(cache.dir, `k${index}`, bytes(100_000, index))
  fakeClock(t).advance(11 * 60_000)
  await cache.put('b', 'b')
  await cache.flush()
  t.ok(du(cache.dir) <= 1e6 && (await hashkeep.get.info(cache.dir, 'b')))
})

t.test('usage tells live from reclaimable', async t => {
  const cache = newCache(t)
  await cache.putMany([
    { key: 'a', data: bytes(100_000) },
    { key: 'b', data: bytes(100_000) },
    { key: 'gone', data: bytes(50_000, 2) },
  ])
  await cache.delete('gone')
  const usage = await cache.usage()
  t.match(usage, { entries: 2, size: 200_000, savedBySharing: 100_000, byLastUse: [{ label: 'hour', entries: 2 }] })
  t.equal((await cache.prune()).freedSize, usage.reclaimableSize)
  t.equal(du(cache.dir), usage.liveSize)
})
