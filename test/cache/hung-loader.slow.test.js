// A load gives up its lock by the real clock, so this takes seconds.
const fs = require('node:fs')
const { setTimeout: sleep } = require('node:timers/promises')
const t = require('tap')
const { openCache } = require('../..')
const { newCache, textOf } = require('../support/cache')
const { startScript, times, until } = require('../support/processes')
const { gate } = require('../support/stores')
const { blockedOnLock } = require('../support/waits')

t.test('a background load that hangs lets others load, and does not overwrite them when it wakes', async t => {
  const [cache, begun, wake] = [newCache(t), gate(), gate()]
  const options = { ttl: '1h', staleWhileRevalidate: '2s' }
  await cache.fetch('k', () => 'old', { ...options, ttl: 0 })
  t.ok((await cache.fetch('k', () => (begun.open(), wake.passed.then(() => 'late')), options)).stale)
  await begun.passed
  t.equal(String((await openCache(cache.dir).fetch('k', () => 'new')).data), 'new')
  wake.open()
  await cache.flush()
  t.equal(await textOf(cache, 'k'), 'new')
})

t.test('after 30 seconds only a loader without a timeout is joined by another', { timeout: 120_000 }, async t => {
  const [cache, wake] = [newCache(t), gate()]
  const stale = { ttl: '1h', staleWhileRevalidate: '2s', timeout: '10m' }
  await cache.fetch('background', () => '"old"', { ...stale, ttl: 0 })
  const firsts = { background: stale, '10m': { timeout: '10m' }, endless: { timeout: Infinity }, none: {} }
  const begun = times(4, gate)
  const loads = Object.entries(firsts).map(([key, options], at) =>
    cache.json().fetch(key, () => (begun[at].open(), wake.passed.then(() => 'first')), options),
  )
  await Promise.all(begun.map(({ passed }) => passed))
  const keys = Object.keys(firsts)
  const join = (each, options) => Promise.all(keys.map(key => each.json().fetch(key, () => 'second', options)))
  const other = startScript(
    async ({ openCache }, dir, keys) => {
      const json = openCache(dir).json()
      return Promise.all(keys.map(key => json.fetch(key, () => 'second', { timeout: '5m' })))
    },
    cache.dir,
    keys,
  )
  t.teardown(other.killed)
  const joined = [join(cache), join(cache, { timeout: '1h' }), join(openCache(cache.dir))]
  t.equal(await cache.json().fetch('none', () => 'second'), 'second')
  await sleep(2000)
  wake.open()
  await Promise.all(loads)
  t.same(
    [...(await Promise.all(joined)), JSON.parse((await other.done).stdout)],
    times(4, () => ['first', 'first', 'first', 'second']),
  )
})

t.test('a loader that blocks its thread keeps its lock and ticket for its timeout, unless it dies', async t => {
  for (const [minutes, dies, expected] of [
    [30, false, 'first'],
    [30, true, 'second'],
    [61, false, 'second'],
  ]) {
    const cache = newCache(t)
    const holder = startScript(async ({ openCache }, dir) => {
      const fs = require('node:fs')
      const load = () => (fs.writeSync(1, 'loading\n'), fs.readFileSync(0), 'first')
      await openCache(dir).fetch('k', load, { timeout: '1h' })
    }, cache.dir)
    t.teardown(holder.killed)
    await holder.said('loading')
    const [locks, then] = [`${cache.dir}/hashkeep-v1/locks`, Date.now() / 1000 - minutes * 60]
    for (const name of fs.readdirSync(locks, { recursive: true })) fs.utimesSync(`${locks}/${name}`, then, then)
    await cache.verify()
    const waiting = cache.fetch('k', () => 'second')
    await (minutes > 60 ? waiting : blockedOnLock(waiting))
    if (dies) await holder.killed()
    else holder.stdin.end()
    t.equal(String((await waiting).data), expected)
  }
})

t.test('after a failed load, the second try has its whole timeout too', async t => {
  const { dir } = newCache(t)
  let loads = 0
  const load = async () => {
    const isFirst = ++loads === 1
    await sleep(4000)
    if (isFirst) throw new Error('down')
    return 'value'
  }
  const call = () => openCache(dir).fetch('key', load, { timeout: '7s' })
  const first = call()
  await until(() => loads > 0)
  const ends = await Promise.allSettled([first, ...times(3, call)])
  t.same([loads, ends.filter(({ status }) => status === 'fulfilled').length], [2, 3])
})
