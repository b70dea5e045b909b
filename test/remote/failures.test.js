// Which failures are retried, for how long, and which pause a remote.
const t = require('tap')
const { openCache } = require('../..')
const { classify, failureOf } = require('../../dist/net/failures')
const { KEYV_FAILURES } = require('../../dist/remote/stores/keyv/failures')
const { REPLY_FAILURES } = require('../../dist/remote/stores/redis/failures')
const { newCache, textOf } = require('../support/cache')
const { tempDir, writeFiles } = require('../support/files')
const { times, until } = require('../support/processes')
const { oneIn } = require('../support/quick')
const { gate, watchedStore } = require('../support/stores')

t.jobs = 8

const keys = times(12, index => `k${index}`)
const answer = status => Object.assign(new Error(`answered ${status}`), { status })
const reply = message => classify(new Error(message), REPLY_FAILURES, message)

/** A store with `keys`, whose calls fail with what `fault` gives. */
async function seeded(t, fault) {
  const store = watchedStore(t, (call, name) => {
    const error = fault(call, name)
    if (error) throw error
  })
  await openCache(store.dir).putMany(keys.map(key => ({ key, data: key })))
  return store
}
const isRecordOf = (name, key) => name.endsWith(require('node:crypto').hash('sha256', key).slice(4))

t.test('the tables', async t => {
  const script = 'ERR Error running script (call to f_1): @user_script:5: @user_script: 5: '
  const fromKeyv = message => classify(new Error(message), KEYV_FAILURES, message)
  const coded = code => Object.assign(new Error(code), { code })
  for (const [error, kind, lasts] of [
    [answer(500), 'object'],
    [answer(429), 'object', 30_000],
    [answer(503), 'passing', 10_000],
    [answer(403), 'final'],
    [answer(507), 'final'],
    [coded('EIO'), 'object'],
    [coded('ENOSPC'), 'final'],
    [coded('ECONNREFUSED'), 'passing'],
    [
      reply("READONLY You can't write against a read only replica. script: d8f2, on @user_script:1."),
      'passing',
      20_000,
    ],
    [reply(`${script}-READONLY You can't write against a read only replica.`), 'passing', 20_000],
    [reply(`${script}-OOM command not allowed when used memory > 'maxmemory'.`), 'final'],
    [reply('CLUSTERDOWN Hash slot not served'), 'object', 20_000],
    [reply('BUSYKEY Target key name already exists.'), 'final'],
    [fromKeyv('not primary'), 'passing', 20_000],
    [fromKeyv('8 RESOURCE_EXHAUSTED: etcdserver: mvcc: database space exceeded'), 'final'],
    [fromKeyv('something new'), 'object'],
  ])
    t.same([failureOf(error).kind, failureOf(error).lasts], [kind, lasts], error.message)
})

for (const [status, bad] of [
  [500, ['k0']],
  [502, keys.slice(0, 5)],
  [503, ['k1']],
]) {
  t.test(`${status} for ${bad} leaves the other keys as hits`, oneIn(3), async t => {
    const store = await seeded(t, (_call, name) => bad.some(key => isRecordOf(name, key)) && answer(status))
    const cache = newCache(t, { remotes: [store] })
    const hits = []
    for (const key of keys) if (await cache.get(key)) hits.push(key)
    t.same(
      hits,
      keys.filter(key => !bad.includes(key)),
    )
  })
}

t.test('a remote that fails for every object is paused', async t => {
  const store = await seeded(t, () => answer(500))
  const cache = newCache(t, { remotes: [store] })
  const codes = []
  cache.on('remoteError', ({ error }) => codes.push(error.status ?? error.code))
  for (const key of keys) await cache.get(key)
  t.same([codes, store.calls.length], [[500, 500, 500, ...times(9, () => 'EREMOTEPAUSED')], 3 * 3 + 4])
})

for (const error of [answer(429), answer(503), reply('READONLY replica')]) {
  t.test(`an upload outlasts "${error.message}", unless retries is set`, async t => {
    for (const [retries, expected] of [
      [undefined, ['value', 4]],
      [1, [undefined, 2]],
    ]) {
      let attempts = 0
      const store = await seeded(t, call => call === 'put index' && ++attempts < 4 && error)
      const cache = newCache(t, { remotes: [{ store, retries }] })
      await cache.put('new', 'value')
      await (retries ? t.rejects(cache.flush(), { code: 'EUPLOAD' }) : cache.flush())
      t.same([await textOf(openCache(store.dir), 'new'), attempts], expected)
    }
  })
}

t.test('machines that send the same content under a limit on writes need only one to get through', async t => {
  const written = new Set()
  const store = await seeded(t, (call, name) => {
    if (!/^put (content|packs)/.test(call)) return undefined
    return written.has(name) ? answer(429) : void written.add(name)
  })
  const source = writeFiles(tempDir(t), { file: 'the same file' })
  await Promise.all(
    times(4, async job => {
      // Each machine's first look for an object comes before anybody has written it.
      const asked = new Set()
      const has = async name => (asked.has(name) ? store.has(name) : !asked.add(name))
      const cache = newCache(t, { remotes: [{ store: { ...store, has }, retries: 5 }] })
      await Promise.all([cache.put(`value ${job}`, 'the same bytes'), cache.putTree(`tree ${job}`, source)])
      await cache.flush()
    }),
  )
  t.ok(store.calls.filter(call => /^put (content|packs)/.test(call)).length > written.size, 'some met the limit')
  const reader = newCache(t, { remotes: [store] })
  for (let job = 0; job < 4; job++) {
    t.equal(await textOf(reader, `value ${job}`), 'the same bytes')
    t.ok(await reader.copyTree(`tree ${job}`, tempDir(t)))
  }
})

t.test('a read does not wait for a failover, and an upload waits out the pause that the read began', async t => {
  let failures = 7
  const store = await seeded(t, () => failures-- > 0 && reply('LOADING the dataset'))
  const cache = newCache(t, { remotes: [store] })
  t.same([await cache.get('k0'), store.calls.length], [undefined, 3])
  await cache.put('new', 'value').then(() => cache.flush())
  t.equal(await textOf(openCache(store.dir), 'new'), 'value')
})

t.test('after one upload has waited in vain, the next does not', async t => {
  const error = classify(new Error('slow'), [[/^/, { kind: 'object', lasts: 1000 }]], '')
  const store = await seeded(t, call => call === 'put index' && error)
  const cache = newCache(t, { remotes: [store] })
  for (const key of ['first', 'second']) {
    store.calls.length = 0
    await cache.put(key, key)
    await t.rejects(cache.flush(), { code: 'EUPLOAD' })
  }
  t.equal(store.calls.filter(call => call === 'put index').length, 2 * 3, 'the second flush also sends the first again')
})

t.test('a remote that hangs holds up only the calls that were under way, until it answers again', async t => {
  const thaw = gate()
  const store = watchedStore(t, () => thaw.passed)
  await openCache(store.dir).putMany(keys.map(key => ({ key, data: key })))
  const cache = newCache(t, { remotes: [{ store, timeout: 300 }], refresh: 'strict' })
  const codes = []
  cache.on('remoteError', ({ error }) => codes.push(error.code))
  await Promise.all([cache.get('k0'), cache.get('k0'), cache.has('k1')])
  for (const key of keys) await cache.get(key)
  t.same(codes.slice(0, 3), ['ETIMEDOUT', 'ETIMEDOUT', 'EREMOTEPAUSED'])
  await until(async () => (await cache.get('k2'), store.calls.filter(call => call === 'has index').length > 6))
  t.equal(store.calls.filter(call => call === 'get index').length, 2, 'no read is tried again, and none is a probe')
  thaw.open()
  await until(() => cache.get('k3'))
})

t.test('one request that hangs is tried again while the remote answers others', async t => {
  let gets = 0
  const store = watchedStore(t, call => call === 'get index' && gets++ === 0 && gate().passed)
  await openCache(store.dir).put('key', 'value')
  t.equal(await textOf(newCache(t, { remotes: [{ store, timeout: 1000 }] }), 'key'), 'value')
})

t.test('a remote whose library is missing is warned of', async t => {
  const error = Object.assign(new Error('It needs a library'), { code: 'EMISSINGPEER' })
  const warned = new Promise(resolve =>
    process.on('warning', function listen({ code, message }) {
      if (code !== 'HASHKEEP_MISSING_PEER') return
      process.off('warning', listen)
      resolve(message)
    }),
  )
  await newCache(t, { remotes: [await seeded(t, () => error)] }).get('k0')
  t.equal(await warned, error.message)
})
