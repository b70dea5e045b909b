const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const contentPath = require('hashkeep/lib/content/path')
const { openCache } = require('../..')
const { all, eventsOf, keysOf, newCache, textOf } = require('../support/cache')
const { blobsIn, bytes, filesIn, flipBit, sri, tempDir, tempIn } = require('../support/files')
const { fakeClock, systemError } = require('../support/hooks')
const { listen } = require('../support/http')
const { startScript, times, until } = require('../support/processes')
const { FULL_ONLY, oneIn } = require('../support/quick')
const { idle, nextMillisecond } = require('../support/waits')
const { gate, watchedStore } = require('../support/stores')

t.test('remotes are asked in order, once however many wait, and the hit is kept', async t => {
  const [empty, first, second] = times(3, () => watchedStore(t))
  await openCache(first.dir).put('k', 'first')
  await openCache(second.dir).put('k', 'second')
  const cache = newCache(t, { remotes: [empty, first, second] })
  t.same(
    await Promise.all(times(20, () => textOf(cache, 'k'))),
    times(20, () => 'first'),
  )
  t.equal(await textOf(cache, 'k'), 'first')
  await cache.close()
  t.same(
    [empty.calls, first.calls, second.calls],
    [['get index'], ['get index', 'get content'], []],
    'and a store that was handed in is not closed',
  )
  t.match(cache.stats.remotes, [{ misses: 1 }, { remote: 'watched', hits: 1 }, { hits: 0, misses: 0 }])
})

t.test('info and has download nothing', async t => {
  const store = watchedStore(t)
  await openCache(store.dir).put('k', 'value', { metadata: 1 })
  const cache = newCache(t, { remotes: [store] })
  t.match([await cache.info('k'), await cache.hasMany(['k', 'x'])], [{ size: 5, metadata: 1 }, [true, false]])
  t.notOk(store.calls.includes('get content'))
})

t.test('a put resolves first; uploads go content first, in order, to every writable remote', FULL_ONLY, async t => {
  const slow = gate()
  const [a, b, readOnly] = [watchedStore(t, () => slow.passed), watchedStore(t), watchedStore(t)]
  const cache = newCache(t, { remotes: [a, { store: b, writeOnly: true }, { store: readOnly, readOnly: true }] })
  await cache.put('k', 'same')
  await cache.prune({ maxSize: 0 })
  slow.open()
  await cache.flush()
  t.same(a.calls, ['has content', 'put content', 'put index'], 'even though it was evicted meanwhile')
  await cache.put('twin', 'same')
  await cache.flush()
  t.same(a.calls.slice(3), ['has content', 'get content', 'put index', 'has prune', 'has content'])
  for (let version = 0; version < 30; version++)
    await (version % 7 === 3 ? cache.delete('k') : cache.put('k', `v${version}`))
  await cache.flush()
  t.same(
    [
      await textOf(openCache(a.dir), 'k'),
      await textOf(openCache(b.dir), 'k'),
      filesIn(readOnly.dir),
      tempIn(cache.dir),
    ],
    ['v29', 'v29', [], []],
  )
  t.notOk(b.calls.some(call => call.startsWith('get')))
})

t.test('the queue is bounded', FULL_ONLY, async t => {
  const slow = gate()
  const cache = newCache(t, { remotes: [{ store: watchedStore(t, () => slow.passed), timeout: '1m' }] })
  let resolved = 0
  const writing = (async () => {
    while (resolved < 1100) await cache.put(`k${resolved}`, 'v').then(() => resolved++)
  })()
  await until(() => resolved === 1023)
  await idle()
  t.equal(resolved, 1023)
  slow.open()
  await writing
})

t.test('refresh takes what is newer, and never undoes a local write', async t => {
  const store = watchedStore(t)
  const [writer, plain, fresh] = [{}, {}, { refresh: true }].map(options =>
    newCache(t, { remotes: [store], ...options }),
  )
  const seen = []
  for (const value of ['one', 'two']) {
    await writer.put('k', value).then(() => writer.flush())
    seen.push(await textOf(plain, 'k'), await textOf(fresh, 'k'))
  }
  t.same(seen, ['one', 'one', 'one', 'two'])
  await require('../..').put(store.dir, 'k', 'from a fast clock', { time: Date.now() + 60_000 })
  t.equal(await textOf(fresh, 'k'), 'from a fast clock')
  await fresh.put('k', 'mine')
  t.equal(await textOf(fresh, 'k'), 'mine')
})

t.test('a local removal or expiry hides what a read-only remote still has', async t => {
  const clock = fakeClock(t)
  const base = tempDir(t)
  await openCache(base).putMany(['removed', 'expired', 'damaged'].map(key => ({ key, data: key })))
  const cache = newCache(t, { remotes: [{ url: `file:${base}`, readOnly: true }] })
  t.equal(await cache.delete('removed'), true)
  await cache.put('expired', 'short', { ttl: 10 })
  flipBit((await cache.get('damaged')).path)
  clock.advance(10)
  t.same(
    (await cache.getMany(['removed', 'expired', 'damaged'])).map(entry => entry?.data.toString()),
    [undefined, undefined, 'damaged'],
  )
  t.same(await keysOf(cache, { remote: true }), ['damaged'])
})

t.test('traffic that is under way does not bring back what was changed here', async t => {
  const scenarios = {
    'a get while the delete is queued': [
      'put index',
      cache => cache.put('k', 'v2'),
      cache =>
        cache
          .delete('k')
          .then(() => cache.prune())
          .then(() => cache.get('k')),
      undefined,
    ],
    'a download that a delete overtakes': [
      'get content',
      cache => cache.get('k'),
      cache => cache.delete('k').then(() => cache.prune()),
      undefined,
    ],
    'a push that a put overtakes': [
      'put index',
      cache =>
        require('../..')
          .put(cache.dir, 'k', 'v2')
          .then(nextMillisecond)
          .then(() => cache.push()),
      cache => cache.put('k', 'v3').then(() => until(() => cache.stats.remotes[0].puts)),
      'v3',
    ],
  }
  for (const [name, [heldCall, slowly, meanwhile, expected]] of Object.entries(scenarios)) {
    const slow = gate()
    let held = false
    const store = watchedStore(t, call => call === heldCall && !held && (held = true) && slow.passed)
    await require('../..').put(store.dir, 'k', 'v1', { time: 1 })
    const cache = newCache(t, { remotes: [store] })
    const slowCall = slowly(cache)
    await until(() => held)
    await meanwhile(cache)
    slow.open()
    await slowCall.then(() => cache.flush())
    t.same(
      [await textOf(openCache(cache.dir), 'k'), await textOf(openCache(store.dir), 'k')],
      [expected, expected],
      name,
    )
  }
})

t.test('wrong bytes are a miss, are never stored, and the next put mends the remote', async t => {
  const [bad, good] = [watchedStore(t), watchedStore(t)]
  for (const store of [bad, good]) await openCache(store.dir).put('k', bytes(700_000))
  flipBit(contentPath(bad.dir, sri(bytes(700_000))))
  const cache = newCache(t, { remotes: [bad] })
  const errors = []
  cache.on('remoteError', ({ remote, operation, key, error }) => errors.push([remote, operation, key, error.code]))
  t.same(
    [await cache.get('k'), blobsIn(cache.dir), tempIn(cache.dir), errors],
    [undefined, [], [], [['watched', 'get', 'k', 'EINTEGRITY']]],
  )
  t.ok(await newCache(t, { remotes: [bad, good] }).get('k'), 'the next remote is asked')
  await cache.put('k', bytes(700_000)).then(() => cache.flush())
  t.ok(await openCache(bad.dir).get('k'))
})

t.test('a failure that passes is retried', async t => {
  let failures = 2
  const store = watchedStore(t, () => failures-- > 0 && Promise.reject(systemError('ECONNRESET')))
  await openCache(store.dir).put('k', 'value')
  const cache = newCache(t, { remotes: [store] })
  t.same([await textOf(cache, 'k'), cache.stats.remotes[0].errors], ['value', 0])
})

const BAD_SERVERS = {
  frozen: () => {},
  refusing: (_request, response) => response.writeHead(503).end(),
  cutting: (_request, response) =>
    response.writeHead(200, { 'content-length': 500 }).write('\n12', () => response.destroy()),
  trickling: (_request, response) => {
    const timer = setInterval(() => response.write('x'), 20)
    response.on('close', () => clearInterval(timer))
  },
}

for (const [name, handler] of Object.entries(BAD_SERVERS)) {
  t.test(`a ${name} server costs three requests at most, not twenty, and local work goes on`, oneIn(3), async t => {
    let requests = 0
    const url = await listen(t, (request, response) => handler(request, response, requests++))
    const cache = newCache(t, { remotes: [{ url: url.replace('//', '//user:s3cret@'), timeout: 500 }] })
    const errors = []
    cache.on('remoteError', failure => errors.push(failure))
    for (let index = 0; index < 20; index++) await cache.get(`k${index}`)
    t.same([errors.length, errors.at(-1).error.code, cache.stats.misses], [20, 'EREMOTEPAUSED', 20])
    // One that hangs gets a probe for each timeout that passes, in place of the retries.
    t.ok(errors[0].error.code === 'ETIMEDOUT' ? [2, 3].includes(requests) : requests === 3, `${requests} requests`)
    await cache.put('k', 'local')
    t.equal(await textOf(cache, 'k'), 'local')
    const failure = await cache.flush().catch(error => error)
    t.match(failure, { code: 'EUPLOAD', count: 1, failures: [{ key: 'k', operation: 'put' }] })
    t.notMatch(require('node:util').inspect([errors, failure, cache.stats], { depth: 9 }), /s3cret/)
    await t.resolves(cache.flush(), 'a failure is reported once')
  })
}

t.test('a paused remote is tried again', FULL_ONLY, async t => {
  let down = true
  const store = watchedStore(t, () => down && Promise.reject(systemError('ECONNREFUSED')))
  await openCache(store.dir).put('k', 'value')
  const cache = newCache(t, { remotes: [store] })
  t.equal(await cache.get('k'), undefined)
  down = false
  await t.resolves(until(() => cache.get('k')))
})

t.test('a body that never ends is cut off', async t => {
  const store = watchedStore(t)
  await openCache(store.dir).put('k', 'value')
  const endless = async function* () {
    for (;;) yield Buffer.alloc(65536)
  }
  const cache = newCache(t, {
    remotes: [{ ...store, get: async name => (name.startsWith('content') ? endless() : store.get(name)) }],
  })
  const events = eventsOf(cache)
  t.same([await cache.get('k'), events, tempIn(cache.dir)], [undefined, ['remoteError k', 'miss k'], []])
})

t.test('a process finishes its uploads, or says that it did not', FULL_ONLY, async t => {
  const put = async ({ openCache }, dir, url, exit) => {
    await openCache(dir, { remotes: [{ url, retries: 0 }] }).put('k', 'value')
    if (exit) process.exit()
  }
  const remote = tempDir(t)
  t.equal((await startScript(put, tempDir(t), `file:${remote}`).done).stderr, '')
  t.equal(await textOf(openCache(remote), 'k'), 'value')
  t.match(
    (await startScript(put, tempDir(t), await listen(t, () => {}), true).done).stderr,
    /1 uploads .* still pending/,
  )
  t.match((await startScript(put, tempDir(t), await listen(t, BAD_SERVERS.refusing)).done).stderr, /1 had failed/)
})

t.test('remote: true lists the union, and a store that cannot list says so', async t => {
  const [a, b] = [watchedStore(t), watchedStore(t)]
  await openCache(a.dir).putMany(['n:a', 'n:both', 'outside'].map(key => ({ key, data: 'a' })))
  await openCache(b.dir).putMany(['n:a', 'n:b'].map(key => ({ key, data: 'bb' })))
  const cache = newCache(t, { remotes: [a, b].map(store => ({ store, readOnly: true })) }).namespace('n')
  await cache.put('both', 'local')
  const entries = await all(cache.entries({ remote: true, select: ['key', 'size'] }))
  t.same(
    [entries, await keysOf(cache)],
    [
      [
        { key: 'both', size: 5 },
        { key: 'a', size: 1 },
        { key: 'b', size: 2 },
      ],
      ['both'],
    ],
  )
  const url = await listen(t, (_request, response) => response.writeHead(403).end())
  await t.rejects(keysOf(newCache(t, { remotes: [url] }), { remote: true }), { code: 'ENOLIST' })
})

t.test('bad settings are refused at once', async t => {
  const url = 'http://user:s3cret@127.0.0.1:1'
  for (const remote of [
    {},
    { url, store: {} },
    { store: new Map() },
    { url, retries: -1 },
    { url, timout: 1 },
    { url, readOnly: true, writeOnly: true },
    7,
  ]) {
    t.throws(() => openCache('unused', { remotes: [remote] }), { code: 'EBADOPTION', message: /^(?!.*s3cret)/ })
  }
  t.throws(() => openCache('unused', { remotes: ['ftp://user:s3cret@x'] }), {
    code: 'EBADURL',
    message: /^(?!.*s3cret)/,
  })
  t.notOk(fs.existsSync(path.resolve('unused')))
})
