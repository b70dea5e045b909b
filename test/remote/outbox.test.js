// Changes that a remote has missed: they are remembered, sent later, and undo nothing newer.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { keysOf, newCache, textOf } = require('../support/cache')
const { filesIn, tempDir, writeFiles } = require('../support/files')
const { cli, run, times, until } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')
const { gate, watchedStore } = require('../support/stores')
const { nextMillisecond } = require('../support/waits')

t.jobs = 8

const answer = status => Object.assign(new Error(`answered ${status}`), { status })
const outboxOf = ({ dir }) => path.join(dir, 'hashkeep-v1', 'outbox')
const notesOf = cache => (fs.existsSync(outboxOf(cache)) ? fs.readdirSync(outboxOf(cache)) : [])

/** A remote that `other` always reaches, and that fails for `here` while `fault` is set. */
function setUp(t, options) {
  const store = watchedStore(t, () => world.fault && Promise.reject(world.fault))
  const dir = path.join(tempDir(t), 'cache')
  const world = {
    store,
    dir,
    here(more, remote) {
      const cache = hashkeep.openCache(dir, { remotes: [{ store, retries: 0, ...remote }], ...options, ...more })
      t.teardown(() => cache.close().catch(() => {}))
      return cache
    },
    other: () => newCache(t, { remotes: [`file:${store.dir}`] }),
    remoteText: key => textOf(world.other(), key),
    /** Makes changes in a process of their own, which ends before the remote is back. */
    async offline(change, more) {
      const cache = world.here(more)
      world.fault = answer(503)
      await nextMillisecond()
      await change(cache)
      await t.rejects(cache.close(), { code: 'EUPLOAD' })
      world.fault = undefined
    },
    async online(change, cache = world.other()) {
      await nextMillisecond()
      await change(cache)
      await cache.close()
    },
  }
  return world
}

t.test('each kind of change outlasts a prune and a restart, and is sent in the background', async t => {
  const { here, other, offline, online, dir } = setUp(t)
  const keys = ['put', 'deleted', 'touched', 'described', 'both', 'expired', 'transacted']
  await online(cache => cache.putMany(keys.map(key => ({ key, data: `old ${key}` }))), here())
  await offline(async cache => {
    await cache.put('put', 'first').then(() => cache.put('put', 'second').then(() => cache.put('put', 'new')))
    await cache.putTree('tree', writeFiles(tempDir(t), { file: 'text' }))
    await cache.delete('deleted')
    await cache.touch('touched', { ttl: '1h' })
    await cache.updateMetadata('described', { role: 'guest' })
    await cache.delete('both').then(() => cache.put('both', 'new'))
    await cache.put('expired', 'new', { ttl: 0 })
    await cache.transaction(tx => tx.delete('transacted'))
  })
  t.equal(notesOf({ dir }).length, 10, 'a key keeps its first change and its last')
  await hashkeep.prune(dir, { maxAge: 0, grace: 0 })
  await hashkeep.verify(dir)
  here()
  await until(() => notesOf({ dir }).length === 0)
  const reader = other()
  t.same(await Promise.all(keys.map(key => textOf(reader, key))), [
    ...['new', undefined, 'old touched', 'old described'],
    ...['new', undefined, undefined],
  ])
  t.same(
    [(await reader.info('touched')).expires > 0, (await reader.info('described')).metadata],
    [true, { role: 'guest' }],
  )
  t.ok(await reader.copyTree('tree', tempDir(t)))
})

t.test('a flush succeeds once the remote is back, and tells a later process once if it is not', async t => {
  const world = setUp(t)
  await world.offline(cache => cache.putMany(times(5, index => ({ key: `k${index}`, data: 'value' }))))
  world.fault = answer(503)
  await t.resolves(world.here().close(), 'a close does not fail for the changes of others')
  const cache = world.here()
  const { code, count, cause } = await cache.flush().catch(error => error)
  // The last change to fail may have met the pause that the others began.
  t.same([code, count, (cause.code === 'EREMOTEPAUSED' ? cause.cause : cause).status], ['EUPLOAD', 5, 503])
  await t.resolves(cache.flush())
  t.not((await cache.push()).failures.length, 0)
  world.fault = undefined
  await cache.flush()
  t.same([await world.remoteText('k4'), notesOf(cache)], ['value', []])
})

t.test('a running cache sends its own changes again by itself', FULL_ONLY, async t => {
  const world = setUp(t)
  const cache = world.here()
  world.fault = answer(500)
  await cache.put('key', 'value')
  await until(() => cache.stats.remotes[0].errors > 0)
  world.fault = undefined
  await until(() => notesOf(cache).length === 0)
  t.equal(await world.remoteText('key'), 'value')
  await t.resolves(cache.flush(), 'a change that has arrived is no failure')
})

t.test('an unsent delete hides the remote value, even after a prune', async t => {
  const { here, offline, online, dir } = setUp(t)
  await online(cache => cache.put('session', 'logged in'))
  await offline(cache => cache.delete('session'))
  await hashkeep.verify(dir)
  const cache = here({}, { readOnly: true })
  await cache.pull()
  t.same(
    [await cache.has('session'), await cache.get('session'), await keysOf(cache, { remote: true })],
    [false, undefined, []],
  )
})

t.test('pull with delete spares an unsent put', async t => {
  const { here, offline, online } = setUp(t)
  await online(cache => cache.put('other', 'value'))
  await offline(async cache => {
    await cache.putMany(['key', 'touched'].map(key => ({ key, data: 'value' })))
    await cache.touch('touched')
  })
  const cache = here({}, { readOnly: true })
  t.same([(await cache.pull({ delete: true })).deleted, await textOf(cache, 'key')], [0, 'value'])
  t.equal(await textOf(cache, 'touched'), 'value')
})

const CHANGES = {
  put: (cache, who) => cache.put('key', who),
  delete: cache => cache.delete('key'),
  touch: cache => cache.touch('key', { ttl: '1h' }),
  'put without a life': (cache, who) => cache.put('key', who, { ttl: 0 }),
  'touch that ends the life': cache => cache.touch('key', { ttl: 0 }),
  'push with delete': cache => cache.put('other', 'value').then(() => cache.push({ delete: true })),
}

for (const [ours, theirs, expected] of [
  ['put', 'put', 'theirs'],
  ['put', 'delete', undefined],
  ['put', 'put without a life', undefined],
  ['put', 'touch that ends the life', undefined],
  ['put', 'push with delete', undefined],
  ['put', 'touch', 'ours'],
  ['delete', 'put', 'theirs'],
  ['delete', 'touch', undefined],
  ['touch', 'put', 'theirs'],
  ['touch', 'delete', undefined],
])
  t.test(`a late ${ours} and another machine's newer ${theirs}`, async t => {
    const { here, offline, online, remoteText } = setUp(t, { refresh: 'strict' })
    await online(cache => cache.put('key', 'old'), here())
    await offline(cache => CHANGES[ours](cache, 'ours'))
    await online(cache => CHANGES[theirs](cache, 'theirs'))
    const cache = here()
    t.same((await cache.push()).failures, [])
    t.same([await remoteText('key'), await textOf(cache, 'key')], [expected, expected])
  })

t.test('of two late changes the newer wins, in whichever order they arrive', async t => {
  for (const isServer of [false, true])
    for (const changes of [
      ['put', 'delete'],
      ['delete', 'put'],
    ])
      for (const order of [
        [0, 1],
        [1, 0],
      ]) {
        const shared = newCache(t)
        const server = isServer && (await hashkeep.serve(shared, { port: 0 }))
        const inner = require('hashkeep/stores').storeFromUrl(server ? server.url : `file:${shared.dir}`)
        const isDown = [false, false]
        const machines = isDown.map((_, at) => {
          const guard = name => [name, (...args) => (isDown[at] ? Promise.reject(answer(500)) : inner[name](...args))]
          const store = { ...inner, ...Object.fromEntries(['get', 'put', 'has', 'delete'].map(guard)) }
          return newCache(t, { remotes: [{ store, retries: 0 }] })
        })
        await shared.put('key', 'old')
        for (const [at, cache] of machines.entries()) {
          await cache.get('key').then(nextMillisecond)
          isDown[at] = true
          await CHANGES[changes[at]](cache, 'new')
          await t.rejects(cache.flush(), { code: 'EUPLOAD' })
        }
        for (const at of order) await ((isDown[at] = false), machines[at].flush())
        const expected = changes[1] === 'put' ? ['key'] : []
        t.same(await keysOf(shared), expected, `${changes}, sent as ${order}${server ? ' to a server' : ''}`)
        await Promise.all([inner.close(), server && server.close()])
      }
})

t.test('a change that is still being retried undoes nothing either', async t => {
  for (const change of ['put', 'delete']) {
    const back = gate()
    let failures = 0
    const store = watchedStore(
      t,
      call =>
        /^(put|delete) index/.test(call) && failures++ === 0 && back.passed.then(() => Promise.reject(answer(503))),
    )
    const [cache, other] = [store, `file:${store.dir}`].map(remote => newCache(t, { remotes: [remote] }))
    await CHANGES[change](cache, 'ours')
    await until(() => failures > 0).then(nextMillisecond)
    await other.put('key', 'theirs').then(() => other.flush())
    back.open()
    await cache.flush()
    t.equal(await textOf(hashkeep.openCache(store.dir), 'key'), 'theirs', change)
  }
})

t.test('a late touch that has ended a life removes the value', async t => {
  const { here, offline, online, remoteText } = setUp(t)
  await online(cache => cache.put('key', 'value'), here())
  await offline(cache => cache.touch('key', { ttl: 0 }))
  await here().flush()
  t.equal(await remoteText('key'), undefined)
})

t.test('late changes to a record are merged with those of others', async t => {
  const { here, other, offline, online } = setUp(t)
  await online(cache => cache.put('key', 'value', { metadata: { role: 'admin', theme: 'light', seen: 0 } }), here())
  await online(cache => cache.updateMetadata('key', { role: 'guest' }))
  await offline(cache =>
    cache.updateMetadata('key', { theme: 'dark', seen: 1 }).then(() => cache.touch('key', { ttl: '1h' })),
  )
  await online(cache => cache.updateMetadata('key', { seen: 2 }))
  await here().flush()
  const { metadata, expires } = await other().info('key')
  t.same([metadata, expires > 0], [{ role: 'guest', theme: 'dark', seen: 2 }, true])
})

t.test('a remote that has lost everything gets the late puts, also of values that keys share', async t => {
  const { here, offline, online, remoteText, store } = setUp(t)
  const flags = flip => times(20, index => ({ key: `k${index}`, data: String((index + flip) % 2) }))
  await online(cache => cache.putMany(flags(0)), here())
  await offline(cache => cache.putMany(flags(1)))
  fs.rmSync(store.dir, { recursive: true })
  await here().flush()
  t.same(
    await Promise.all(flags(1).map(({ key }) => remoteText(key))),
    flags(1).map(({ data }) => data),
  )
})

t.test('a late put loses to a delete only if that is newer, until a prune drops its mark', async t => {
  const { here, offline, online, remoteText, store } = setUp(t)
  await online(cache => cache.put('before', 'old'), here())
  await online(cache => cache.delete('before'))
  await offline(cache => cache.putMany(['before', 'after'].map(key => ({ key, data: 'new' }))))
  await online(cache => cache.delete('after').then(() => cache.flush().then(() => cache.pruneRemotes())))
  await here().flush()
  t.same([await remoteText('before'), await remoteText('after')], ['new', undefined])
  const marks = () => filesIn(store.dir).filter(name => name.includes('deleted/')).length
  t.equal(marks(), 2)
  await here().pruneRemotes({ grace: 0 })
  t.equal(marks(), 0)
})

t.test("another machine's touch brings back neither a deleted value nor a replaced one", async t => {
  const { here, other, offline, online, remoteText } = setUp(t, { refresh: true })
  const [keys, toucher] = [['deleted', 'replaced'], other()]
  await online(cache => cache.putMany(keys.map(key => ({ key, data: 'old' }))), here())
  await offline(cache => cache.delete('deleted').then(() => cache.put('replaced', 'new')))
  await nextMillisecond().then(() => toucher.touch(keys).then(() => toucher.flush()))
  const reader = here({}, { readOnly: true })
  t.same([await textOf(reader, 'deleted'), await textOf(reader, 'replaced')], [undefined, 'new'])
  await here().flush()
  await toucher.push({ prefix: 'replaced' })
  t.equal(await remoteText('replaced'), 'new')
})

t.test('two processes that amend one unsent put still send it', async t => {
  const world = setUp(t)
  const [first, second] = [world.here(), world.here()]
  world.fault = answer(500)
  await first.put('key', 'value').then(() => first.touch('key'))
  await t.rejects(first.flush(), { code: 'EUPLOAD' })
  await second.touch('key').then(() => t.rejects(second.close(), { code: 'EUPLOAD' }))
  await world.online(cache => cache.touch('key').then(() => cache.verify()), world.here({ remotes: [] }))
  world.fault = undefined
  await first.flush()
  t.equal(await world.remoteText('key'), 'value')
})

t.test('a server whose own remote is down does not take a delete for done', async t => {
  const world = setUp(t)
  await world.online(cache => cache.put('key', 'value'))
  const behind = world.here()
  const server = await hashkeep.serve(behind)
  t.teardown(() => server.close())
  const client = newCache(t, { remotes: [{ url: server.url, retries: 0 }] })
  world.fault = answer(500)
  await client.delete('key')
  await t.rejects(client.flush(), { code: 'EUPLOAD' })
  world.fault = undefined
  await until(() => client.flush().then(() => notesOf(client).length === 0))
  await behind.flush()
  t.equal(await world.remoteText('key'), undefined)
})

t.test('writes do not wait for room while uploads wait out a failover', FULL_ONLY, async t => {
  const world = setUp(t)
  const cache = world.here({}, { retries: undefined })
  world.fault = answer(429)
  for (let index = 0; index < 1100; index++) await cache.delete(`k${index}`)
  t.ok(notesOf(cache).filter(name => name.includes('.hk.')).length < 600)
  await cache.put('last', 'value')
  writeFiles(world.store.dir, { mounted: '' })
  world.fault = undefined
  await cache.flush()
  t.same([await world.remoteText('last'), notesOf(cache)], ['value', []])
})

t.test('what was refused, or written without the right to upload, is not sent later', async t => {
  const world = setUp(t)
  await world.offline(cache => cache.put('shared', 'noted'))
  await world.online(
    cache => cache.put('shared', 'private').then(() => cache.put('a', 'private')),
    world.here({}, { readOnly: true }),
  )
  await hashkeep.put(world.dir, 'b', 'private')
  await world.here().flush()
  world.fault = answer(403)
  await t.rejects(
    world.online(cache => cache.put('c', 'refused'), world.here()),
    { code: 'EUPLOAD' },
  )
  world.fault = undefined
  await world.here().flush()
  t.same([await keysOf(world.other(), { remote: true }), await world.remoteText('shared')], [['shared'], 'noted'])
})

t.test('a user who may not write to a folder leaves the changes that wait for it', async t => {
  const world = setUp(t)
  await world.offline(cache => cache.put('key', 'value'))
  world.fault = Object.assign(new Error('permission denied'), { code: 'EACCES' })
  const denied = world.here()
  await t.rejects(denied.flush(), { code: 'EUPLOAD', cause: { code: 'EACCES' } })
  await denied.close()
  world.fault = undefined
  await world.here().flush()
  t.equal(await world.remoteText('key'), 'value')
})

t.test("a change is not sent with another token's rights, nor by a dry run", async t => {
  const [shared, dir] = [newCache(t), tempDir(t)]
  let server = await hashkeep.serve(shared, { port: 0 })
  const { port } = new URL(server.url)
  const as = token => ['--cache', dir, '--remote', `http://${token}@127.0.0.1:${port}`]
  await shared.put('key', 'value')
  await server.close()
  t.match(await cli(['rm', 'key', ...as('branch')]), { stderr: /ECONNREFUSED/ })
  server = await hashkeep.serve(shared, { port: Number(port) })
  t.teardown(() => server.close())
  await cli(['push', ...as('main')])
  await cli(['push', '--dry-run', ...as('branch')])
  t.ok(await shared.has('key'))
  t.match(await cli(['push', ...as('branch')]), { code: 0, stdout: /deleted 1/ })
  t.notOk(await shared.has('key'))
})

t.test('a kill loses no change that had resolved', async t => {
  const { here, online, remoteText, dir } = setUp(t)
  await online(cache => cache.put('deleted', 'value'))
  const script = `
    const never = () => new Promise(() => {})
    const store = { label: 'watched', get: async () => {}, put: never, has: never, delete: never, list: never, close: never }
    const cache = require(${JSON.stringify(require.resolve('../..'))}).openCache(process.argv[1], { remotes: [store] })
    Promise.all([cache.put('put', 'value'), cache.delete('deleted')]).then(() => process.kill(process.pid, 'SIGKILL'))`
  await t.rejects(run(process.execPath, ['-e', script, dir]), /SIGKILL/)
  await here().flush()
  t.same([await remoteText('put'), await remoteText('deleted')], ['value', undefined])
})

t.test('unsent entries are evicted last, and then still replace what the remote has', async t => {
  const { here, offline, online, remoteText, dir } = setUp(t)
  await online(cache => cache.put('key', 'old'))
  await offline(cache => cache.put('key', Buffer.alloc(1e6, 1)))
  await hashkeep.put(dir, 'newer', Buffer.alloc(1e6, 2))
  await hashkeep.prune(dir, { maxSize: 1.5e6, grace: 0 })
  t.same(Object.keys(await hashkeep.ls(dir)), ['key'])
  await hashkeep.prune(dir, { maxSize: 0, grace: 0 })
  await here().flush()
  t.equal(await remoteText('key'), undefined)
})

t.test('a delete waits for a share that is not mounted', async t => {
  const share = path.join(tempDir(t), 'share')
  const cache = newCache(t, { remotes: [{ url: `file:${share}`, retries: 0 }], refresh: 'strict' })
  await cache.put('key', 'value').then(() => cache.flush())
  fs.renameSync(share, `${share}.away`)
  await cache.delete('key')
  await t.rejects(cache.flush(), { code: 'EUPLOAD', message: /mounted/ })
  fs.renameSync(`${share}.away`, share)
  await cache.flush()
  t.notOk(await hashkeep.openCache(share).has('key'))
})

t.test('the outbox is bounded in keys and in age, and deletes go last', FULL_ONLY, async t => {
  const world = setUp(t, { maxSize: '5MB' })
  const cache = world.here()
  world.fault = answer(503)
  await cache.delete('first')
  await cache.putMany(times(2500, index => ({ key: `k${index}`, data: 'value' })))
  const failure = await cache.close().catch(error => error)
  t.match(failure, { code: 'EUPLOAD', cause: { code: 'ETOOLARGE' } })
  const notes = notesOf(cache)
  t.same([notes.length > 1700 && notes.length <= 2000, notes.filter(name => name.endsWith('delete')).length], [true, 1])
  for (const name of notes.slice(1)) fs.utimesSync(path.join(outboxOf(cache), name), 1, 1)
  await hashkeep.prune(cache.dir)
  t.same(notesOf(cache), notes.slice(0, 1))
})

t.test('a cache without remotes has no outbox', async t => {
  const cache = newCache(t)
  await cache.put('key', 'value').then(() => cache.delete('key'))
  await cache.flush()
  t.notOk(fs.existsSync(outboxOf(cache)))
})
