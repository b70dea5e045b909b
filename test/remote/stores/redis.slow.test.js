const { randomBytes } = require('node:crypto')
const net = require('node:net')
const { Cluster, Redis } = require('ioredis')
const t = require('tap')
const { encrypted, gzip, prefixed, redisStore, storeFromUrl } = require('../../../dist/remote/stores')
const { selfSigned } = require('../../support/certificate')
const { HOST, findProgram, freePorts, waitUntil } = require('../../support/servers/process')
const { available, startRedis, startRedisCluster } = require('../../support/servers/redis')
const { needs } = require('../../support/servers/require')
const helpers = require('./helpers')
const { closing, conforms, everythingIn, failureOf, inProcess, namesIn, read, streamOf } = helpers

const withRedis = needs(available, 'redis-server')
const HOUR = 3_600_000

async function start(t, options) {
  const server = await startRedis(options)
  const admin = new Redis(server.url, { lazyConnect: true })
  t.teardown(() => (admin.disconnect(), server.stop()))
  return { ...server, admin }
}

t.test('conformance', withRedis, async t => {
  const { url, admin } = await start(t, { password: 'p@ss/w:rd' })
  const client = new Redis(url, { keyPrefix: 'app[1]:', enableAutoPipelining: true, stringNumbers: true })
  t.teardown(() => client.disconnect())
  await Promise.all([
    conforms(t, { open: () => storeFromUrl(`${url}/2`), largeSize: '6MiB' }),
    conforms(t, { open: () => redisStore({ client, chunkSize: '100kB' }), largeSize: '1MB' }),
    conforms(t, {
      open: () => gzip(encrypted(prefixed(storeFromUrl(url), 'team'), ['a'.repeat(16), 'b'.repeat(16)])),
      largeSize: '1.5MB',
    }),
  ])
  t.equal(await client.ping(), 'PONG', "the caller's client stays open")
  await waitUntil('our clients to close', async () => (await admin.client('LIST')).trim().split('\n').length === 2)
  t.equal(await helpers.useWithoutClosing(url), '3000000', 'an idle store lets the process end')
})

t.test('a cluster', withRedis, async t => {
  const { url, nodes, stop } = await startRedisCluster()
  const client = new Cluster([{ host: HOST, port: nodes[0].port }])
  t.teardown(() => (client.disconnect(), stop()))
  await Promise.all([
    conforms(t, { open: () => storeFromUrl(url) }),
    conforms(t, { open: () => redisStore({ client }) }),
  ])
  t.equal(await helpers.useWithoutClosing(url), '3000000', 'an idle store lets the process end')

  const store = closing(t, redisStore({ url, chunkSize: 1024 }))
  const names = ['}odd', ...Array.from({ length: 60 }, (_, index) => `spread/${index}`)].sort()
  await Promise.all(names.map(name => store.put(name, Buffer.alloc(3000))))
  t.same(await namesIn(store), names)
  for (const node of client.nodes('master')) t.ok((await node.dbsize()) > 0, 'each node holds some')

  for (const node of client.nodes('master')) await node.client('KILL', 'TYPE', 'normal')
  await store.hasMany(names).catch(() => {})
  t.ok((await store.hasMany(names)).every(Boolean), 'recovers from lost connections')
  client.disconnect()
  await nodes[1].stop()
  await store.hasMany(names).catch(() => {})
  await t.rejects(store.hasMany(names), { code: 'ECONNREFUSED' })
})

t.test('an object is one key, and nothing else stays behind', withRedis, async t => {
  const { url, admin } = await start(t)
  const store = closing(t, redisStore({ url, chunkSize: 1024 }))
  await store.put('a', randomBytes(10_000), { expires: Date.now() + HOUR })
  await store.put('a', randomBytes(5000), { expires: Date.now() + HOUR })
  await t.rejects(store.put('a', streamOf(randomBytes(10_000), new Error('failed'))), { message: 'failed' })
  t.same(await admin.keys('*'), ['hashkeep:{a}'])
  t.equal(await admin.hlen('hashkeep:{a}'), 6, 'the head and five chunks')
  t.ok((await admin.pttl('hashkeep:{a}')) > HOUR / 2)
  await store.put('a', randomBytes(5000))
  t.equal(await admin.pttl('hashkeep:{a}'), -1, "the staging key's expiry is not inherited")
  await store.put('a', randomBytes(5000), { expires: Date.now() + HOUR, keepLonger: true })
  t.equal(await admin.pttl('hashkeep:{a}'), -1)
  await store.delete('a')
  t.equal(await admin.dbsize(), 0)

  async function* evicted() {
    yield randomBytes(10_000)
    await admin.flushall()
    yield randomBytes(10_000)
  }
  await t.rejects(store.put('a', evicted()), { code: 'ETRUNCATED' })
  t.equal(await admin.dbsize(), 0)

  const killed = inProcess(`
    await stores.redisStore({ url: '${url}', chunkSize: 1024 }).put('a', (async function* () {
      yield Buffer.alloc(10_000)
      process.kill(process.pid, 'SIGKILL')
    })())`)
  await t.rejects(killed, { signal: 'SIGKILL' })
  const [staging, ...others] = await admin.keys('*')
  t.same(others, [])
  t.ok((await admin.pttl(staging)) > 0, 'the chunks of a killed put expire')
  t.same(await namesIn(store), [])
})

t.test('batches and listings longer than a page', withRedis, async t => {
  const store = closing(t, storeFromUrl((await start(t)).url))
  const names = Array.from({ length: 2500 }, (_, index) => `many/${index}`).sort()
  await Promise.all(names.map(name => store.put(name, Buffer.from(name))))
  t.equal((await namesIn(store, 'many/')).join(), names.join())
  const values = await Promise.all((await store.getMany(names)).map(helpers.toArray))
  t.equal(values.join(), names.join())
  await store.deleteMany(names)
  t.same(await namesIn(store), [])
})

t.test('failures name their cause, and no password', withRedis, async t => {
  const { url, port, admin } = await start(t, { password: 'right-password' })
  const fail = url => failureOf(closing(t, storeFromUrl(url)).has('a'))
  for (const query of ['', '?cluster=true']) {
    const error = await fail(`redis://:wrong-password@${HOST}:${port}${query}`)
    t.match(error, { code: 'EREMOTE', message: /WRONGPASS/ })
    t.notMatch(everythingIn(error), 'wrong-password')
  }
  t.match(await fail(`redis://${HOST}:${port}`), { message: /NOAUTH/ })
  t.match(await fail(`${url}/99`), { message: /DB index is out of range/ })
  t.match(await fail(`${url}?cluster=true`), { message: /cluster support disabled/ })
  await admin.config('SET', 'maxmemory', 1)
  await t.rejects(closing(t, storeFromUrl(url)).put('a', Buffer.alloc(1)), { code: 'EREMOTE', message: /OOM/ })
})

t.test('recovers when its server comes up, and comes back', withRedis, async t => {
  const [port] = await freePorts(1)
  const store = storeFromUrl(`redis://${HOST}:${port}`)
  for (let round = 0; round < 2; round++) {
    await store.has('a').catch(() => {})
    await t.rejects(store.has('a'), { code: 'ECONNREFUSED', port })
    const server = await startRedis({ port })
    t.equal(await store.has('a'), false)
    await server.stop()
  }
  await store.close()
  await t.rejects(store.has('a'), { code: 'ECLOSED' })
})

t.test('replaces a connection that has gone silent', withRedis, async t => {
  const { port } = await start(t)
  const proxy = await helpers.listen(
    t,
    net.createServer(socket => {
      const upstream = net.connect(port, HOST).on('error', () => {})
      socket
        .on('close', () => upstream.destroy())
        .pipe(upstream)
        .pipe(socket)
    }),
  )
  const store = closing(t, storeFromUrl(`redis://${proxy.host}`))
  await store.put('a', Buffer.from('value'))
  for (const socket of proxy.sockets) socket.unpipe()
  await t.rejects(store.get('a', { signal: AbortSignal.timeout(50) }), { name: 'TimeoutError' })
  t.equal(String(await read(store, 'a')), 'value')
})

t.test('a server that never answers holds neither a call nor the process', async t => {
  const { host, heard } = await helpers.silentServer(t)
  const urls = [`redis://${host}`, `redis://${host}?cluster=true`]
  const stores = urls.map(storeFromUrl)
  const waiting = stores.map(store => failureOf(store.has('a')))
  await heard
  for (const store of stores) await store.close()
  for (const error of await Promise.all(waiting)) t.equal(error.code, 'ECLOSED')
  t.same(await Promise.all(urls.map(helpers.abortWithoutClosing)), ['TimeoutError', 'TimeoutError'])
})

t.test('TLS checks the certificate', needs(available && findProgram('openssl'), 'redis-server or openssl'), async t => {
  const { key, cert } = selfSigned(t)
  const [port] = await freePorts(1)
  await start(t, {
    args: ['--tls-port', `${port}`, '--tls-key-file', key, '--tls-cert-file', cert, '--tls-auth-clients', 'no'],
  })
  const url = `rediss://${HOST}:${port}`
  await t.rejects(closing(t, storeFromUrl(url)).has('a'), { code: 'DEPTH_ZERO_SELF_SIGNED_CERT' })
  t.equal(await helpers.useWithoutClosing(url, { NODE_EXTRA_CA_CERTS: cert }), '3000000')
})

t.test('bad options', async t => {
  const url = `redis://${HOST}:1`
  for (const options of [url, {}, { url, client: {} }, { client: {} }, { url, chunkSize: 1 }, { url, chunk: 1 }]) {
    t.throws(() => redisStore(options), { code: 'EBADOPTION' })
  }
})
