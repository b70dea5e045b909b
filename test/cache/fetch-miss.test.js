// The first value of a key is stored without the index lock, so no change may get lost at any step of that.
const fs = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { newCache, textOf } = require('../support/cache')
const { intercepting, recordCalls, systemError } = require('../support/hooks')
const { beforeFirst } = require('../support/probes')
const { FULL_ONLY } = require('../support/quick')
const { gate } = require('../support/stores')
const { blockedOnLock } = require('../support/waits')

const isBucketLink = (name, args) => name === 'link' && args[1].includes('index-v5')

t.test('a miss makes few file calls, and few folders', async t => {
  const cache = newCache(t)
  await cache.fetch('first', () => 'first')
  const all = await recordCalls(() => cache.fetch('k', () => 'value'))
  // These depend on the time, and on which shards exist.
  const calls = all.filter(
    ({ name, path }) => !/(journal|usage)$/.test(path) && (name !== 'mkdir' || /locks/.test(path)),
  )
  t.ok(calls.length <= 36, `${calls.length} calls`)
  t.ok(calls.filter(({ name }) => name === 'rmdir').length <= 3)
  t.equal(await textOf(cache, 'k'), 'value')
  t.same(fs.readdirSync(`${cache.dir}/hashkeep-v1/locks`), [])
})

const CHANGES = {
  delete: [other => other.delete('k'), undefined],
  clear: [other => other.clear(), undefined],
  'rm.entry': [other => hashkeep.rm.entry(other.dir, 'k', { removeFully: true }), undefined],
  'rm.all': [other => hashkeep.rm.all(other.dir), undefined],
  put: [other => other.put('k', 'put'), 'put'],
  'a clear of other keys': [other => other.clear({ prefix: 'other' }), 'loaded'],
  verify: [other => other.verify(), 'loaded'],
}

for (const [door, [change, expected]] of Object.entries(CHANGES)) {
  t.test(`${door} comes between any two file calls that follow the loader`, FULL_ONLY, async t => {
    for (let step = 0, isReached = true; isReached; step++) {
      const cache = newCache(t)
      let [left, hasLoaded] = [step, false]
      isReached = false
      const interrupt = beforeFirst(
        // The change would wait for this thread's look at the journal.
        (_name, [path]) => hasLoaded && !/journal$/.test(path) && left-- === 0,
        () => ((isReached = true), change(hashkeep.openCache(cache.dir))),
      )
      const entry = await intercepting(interrupt, () => cache.fetch('k', () => ((hasLoaded = true), 'loaded')))
      t.same([String(entry.data), await textOf(cache, 'k')], ['loaded', isReached ? expected : 'loaded'], `${step}`)
    }
  })
}

t.test('a removal just before the bucket is linked stops the load', async t => {
  const cache = newCache(t)
  const remove = t.captureFn(() => hashkeep.openCache(cache.dir).delete('k'))
  await intercepting(beforeFirst(isBucketLink, remove), () => cache.fetch('k', () => 'loaded'))
  t.same([remove.calls.length, await textOf(cache, 'k')], [1, undefined])
})

t.test('a load does not count as stored if a writer that found no bucket replaces it', async t => {
  const [cache, hasRead, linked, resume] = [newCache(t), gate(), gate(), gate()]
  cache.on('put', () => t.fail('the load was announced'))
  const pause = async (name, args, proceed) => {
    if (name === 'rename' && args[0].includes('locks/index-')) await (hasRead.open(), resume.passed)
    const result = await proceed()
    if (isBucketLink(name, args)) linked.open()
    return result
  }
  let putting, fetching
  await intercepting(pause, async () => {
    putting = hashkeep.openCache(cache.dir).put('k', 'put', { ifAbsent: true })
    await hasRead.passed
    fetching = cache.fetch('k', () => 'loaded')
    await linked.passed
  })
  await blockedOnLock(fetching)
  resume.open()
  t.ok(await putting)
  t.same([String((await fetching).data), await textOf(cache, 'k')], ['loaded', 'put'])
})

t.test('a miss is stored where links do not work', async t => {
  const cache = newCache(t)
  const refuse = (name, _, proceed) => (name === 'link' ? Promise.reject(systemError('EPERM', name)) : proceed())
  await intercepting(refuse, () => cache.fetch('k', () => 'loaded'))
  t.equal(await textOf(cache, 'k'), 'loaded')
})
