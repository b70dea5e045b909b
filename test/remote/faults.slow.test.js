// Remotes that throttle, refuse some calls, or are elsewhere than we thought.

const t = require('tap')
const hashkeep = require('../..')
const { redisStore, storeFromUrl } = require('hashkeep/stores')
const { keysOf, newCache, textOf } = require('../support/cache')
const { bytes, tempDir } = require('../support/files')
const { listen } = require('../support/http')
const { cli, sleep, times, until } = require('../support/processes')
const apache = require('../support/servers/apache')
const { hasBackend, requireBackend } = require('../support/servers/backends')
const redis = require('../support/servers/redis')
const { needs } = require('../support/servers/require')
const { watchedStore } = require('../support/stores')
const { closing, conforms, inProcess } = require('./stores/helpers')

process.env.AWS_EC2_METADATA_DISABLED = 'true'
t.jobs = 4

const items = count => times(count, index => ({ key: `k${index}`, data: `value ${index}` }))
const refusal = (response, status, code, headers) =>
  response.writeHead(status, headers).end(`<Error><Code>${code}</Code></Error>`)

/** Enough of S3 to put and ask. `before` may answer in its place. */
async function bucket(t, before) {
  const objects = new Set()
  const endpoint = await listen(t, (request, response) =>
    request.resume().on('end', () => {
      const name = request.url.split('?')[0]
      if (before(request, response)) return
      if (request.method === 'PUT') objects.add(name)
      response.writeHead(objects.has(name) ? 200 : 404).end()
    }),
  )
  return { objects, endpoint, url: `s3://key:secret@b?endpoint=${endpoint}` }
}

t.test('no upload is lost to what S3 documents as passing', async t => {
  for (const [status, code] of [
    [503, 'SlowDown'],
    [500, 'InternalError'],
    [400, 'RequestTimeout'],
    [409, 'OperationAborted'],
  ]) {
    let [puts, until] = [0, 0]
    const { url, objects } = await bucket(t, ({ method }, response) => {
      if (method === 'PUT' && ++puts === 10) until = Date.now() + 300
      return method === 'PUT' && Date.now() < until && refusal(response, status, code)
    })
    const cache = newCache(t, { remotes: [{ url, retries: 10 }] })
    await cache.putMany(items(40)).then(() => cache.flush())
    t.same([objects.size, puts > 80], [80, true], code)
  }
})

t.test('retries means what it says, and Retry-After is heeded', async t => {
  const arrivals = []
  const url = await listen(t, (_request, response) =>
    response.writeHead(503, arrivals.push(Date.now()) === 1 ? { 'retry-after': 1 } : {}).end(),
  )
  await newCache(t, { remotes: [{ url, retries: 4 }] }).get('k')
  t.same([arrivals.length, arrivals[1] - arrivals[0] >= 1000], [5, true])
})

t.test('queued uploads wait out a short pause, and give up on a remote that stays down', async t => {
  for (const comesBack of [true, false]) {
    let isDown = true
    const store = watchedStore(
      t,
      () => isDown && Promise.reject(Object.assign(new Error('down'), { code: 'ECONNREFUSED' })),
    )
    const cache = newCache(t, { remotes: [store] })
    await cache.get('pauses it')
    isDown = !comesBack
    await cache.putMany(items(100))
    t.equal(await cache.flush().catch(({ count }) => count), comesBack ? undefined : 100)
    if (!comesBack) t.ok(store.calls.length < 10, 'without trying each')
  }
})

t.test('an upload that is never answered times out, though the server answers others', async t => {
  const url = await listen(t, ({ method }, response) => method === 'PUT' || response.writeHead(404).end())
  const cache = newCache(t, { remotes: [{ url, timeout: 300, retries: 0 }] })
  await cache.put('k', bytes(50_000))
  await t.rejects(cache.flush(), { cause: { code: 'ETIMEDOUT' } })
})

t.test('completing a multipart upload may take many timeouts', async t => {
  const { url } = await bucket(t, ({ method, url }, response) => {
    if (method !== 'POST') return false
    if (!url.includes('uploadId'))
      return response.end('<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>')
    return sleep(19_000).then(() =>
      response.end('<CompleteMultipartUploadResult><ETag>1</ETag></CompleteMultipartUploadResult>'),
    )
  })
  const cache = newCache(t, { remotes: [{ url, timeout: '1s', retries: 0 }] })
  await cache.put('k', Buffer.alloc(8 * 2 ** 20))
  await t.resolves(cache.flush())
})

t.test('a bucket in another region is followed, once', async t => {
  let redirects = 0
  const { url, objects } = await bucket(
    t,
    ({ headers }, response) =>
      !headers.authorization.includes('/eu-west-1/') &&
      ++redirects &&
      refusal(response, 301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-west-1' }),
  )
  const cache = newCache(t, { remotes: [{ url, retries: 0 }] })
  for (const { key, data } of items(3)) await cache.put(key, data).then(() => cache.flush())
  t.same([objects.size, redirects], [6, 1])
})

t.test('AWS_ENDPOINT_URL, with no region and no credentials', async t => {
  const seen = []
  const { endpoint } = await bucket(
    t,
    ({ url, headers }, response) =>
      seen.push([url, headers.authorization]) && url.includes('private') && refusal(response, 403, 'AccessDenied'),
  )
  const unset = Object.fromEntries(
    Object.keys(process.env)
      .filter(name => name.startsWith('AWS_'))
      .map(name => [name, undefined]),
  )
  const env = {
    ...unset,
    HOME: tempDir(t),
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_ENDPOINT_URL: endpoint.replace('127.0.0.1', 'localhost'),
  }
  const source = `const store = stores.storeFromUrl('s3://public/p')
    console.log(await store.has('a'), await store.get('private').catch(error => error.message))`
  t.match(await inProcess(source, env), /^false .*403.*no AWS credentials were found/)
  t.same(seen[0], ['/public/p/a', undefined])
})

t.test('when Redis refuses writes, reads still hit', needs(redis.available, 'Redis'), async t => {
  const server = await redis.startRedis()
  const admin = new (require('ioredis').Redis)(server.url)
  t.teardown(() => (admin.disconnect(), server.stop()))
  const writer = newCache(t, { remotes: [server.url] })
  await writer.putMany(items(20)).then(() => writer.flush())
  const REFUSALS = {
    OOM: ['config set maxmemory 1', 'config set maxmemory 0'],
    READONLY: ['replicaof 127.0.0.1 1', 'replicaof no one'],
    NOPERM: ['acl setuser default -eval', 'acl setuser default +eval'],
  }
  for (const [reply, [begin, end]] of Object.entries(REFUSALS)) {
    await admin.call(...begin.split(' '))
    const cache = newCache(t, { remotes: [server.url] })
    await cache.putMany(times(5, index => ({ key: `new${index}`, data: `new ${index}` })))
    await t.rejects(cache.flush(), { code: 'EUPLOAD', count: 5, message: new RegExp(reply) })
    t.equal((await cache.getMany(items(20).map(({ key }) => key))).filter(Boolean).length, 20, reply)
    await admin.call(...end.split(' '))
  }
})

t.test('an upload outlasts a Redis failover', needs(redis.available, 'Redis'), async t => {
  const server = await redis.startRedis()
  const admin = new (require('ioredis').Redis)(server.url)
  t.teardown(() => (admin.disconnect(), server.stop()))
  await admin.config('set', 'min-replicas-to-write', 1)
  const cache = newCache(t, { remotes: [server.url] })
  await cache.put('k', 'value')
  await until(async () => /NOREPLICAS:count=(\d+)/.exec(await admin.info('errorstats'))?.[1] > 4)
  await admin.config('set', 'min-replicas-to-write', 0)
  await cache.flush()
  t.equal(await textOf(newCache(t, { remotes: [server.url] }), 'k'), 'value')
})

t.test(
  'ioredis 5 with enableAutoPipelining',
  needs(redis.available && hasBackend('ioredis5'), 'Redis, or ioredis 5,'),
  async t => {
    const server = await redis.startRedis()
    const client = new (requireBackend('ioredis5').Redis)(server.url, { enableAutoPipelining: true })
    t.teardown(() => (client.disconnect(), server.stop()))
    await conforms(t, { open: () => redisStore({ client }), largeSize: '1.5MB' })
  },
)

t.test("Apache's WebDAV", needs(apache.available, 'Apache'), async t => {
  const server = await apache.startApache()
  t.teardown(server.stop)
  const store = closing(t, storeFromUrl(`${server.url}/cache`))
  await store.put(
    'streamed/first',
    (async function* () {
      yield bytes(10)
    })(),
  )
  const cache = newCache(t, { remotes: [{ url: `${server.url}/other`, retries: 0 }] })
  await cache.putMany([...items(30), { key: 'large', data: bytes(2_000_000) }]).then(() => cache.flush())
  const reader = newCache(t, { remotes: [`${server.url}/other`] })
  t.same(
    [await store.has('streamed/first'), await textOf(reader, 'k29'), (await reader.get('large')).size],
    [true, 'value 29', 2_000_000],
  )
})

t.test('a hashkeep server that refuses a setting', async t => {
  const server = await hashkeep.serve(newCache(t))
  t.teardown(() => server.close())
  for (const [name, value] of [
    ['encryptionKey', 'k'.repeat(16)],
    ['compress', true],
    ['prefix', 'team'],
  ]) {
    const config = `${tempDir(t)}/config.json`
    require('node:fs').writeFileSync(config, JSON.stringify({ remotes: [{ url: server.url, [name]: value }] }))
    const { stderr } = await cli(['put', 'k', '--cache', tempDir(t), '--config', config])
    t.match(stderr, new RegExp(`refuses a remote with ${name}. Remove ${name}`))
  }
})

t.test('keys sends each namespace to its own remote', async t => {
  const [images, pages] = [watchedStore(t), watchedStore(t)]
  const remotes = [
    { store: images, keys: 'images:**' },
    { store: pages, keys: ['pages:**', 'news:**'] },
  ]
  const cache = newCache(t, { remotes })
  await cache.putMany(['images:a', 'pages:b', 'local'].map(key => ({ key, data: key }))).then(() => cache.flush())
  t.match(
    [await cache.push({ delete: true }), await cache.pull({ delete: true })],
    [{ copied: 0, deleted: 0 }, { deleted: 0 }],
  )
  const keysIn = ({ dir }) => keysOf(hashkeep.openCache(dir))
  t.same([await keysIn(images), await keysIn(pages), await cache.has('local')], [['images:a'], ['pages:b'], true])
  await hashkeep.put(images.dir, 'pages:stray', 'x')
  const other = newCache(t, { remotes })
  images.calls.length = 0
  t.same([await textOf(other, 'pages:b'), await other.get('pages:stray'), images.calls], ['pages:b', undefined, []])
  await other.pull()
  t.same(await keysOf(other), ['images:a', 'pages:b'])
  for (const keys of ['', [], 5])
    t.throws(() => newCache(t, { remotes: [{ store: pages, keys }] }), { code: 'EBADOPTION' })
})

t.test('a logout while Redis is frozen reaches the other machines', needs(redis.available, 'redis-server'), async t => {
  const server = await redis.startRedis()
  t.teardown(() => (process.kill(server.pid, 'SIGCONT'), server.stop()))
  const options = { remotes: [{ url: server.url, timeout: '1s' }], refresh: 'strict' }
  const [here, there] = [newCache(t, options), newCache(t, options)]
  await here.put('session', 'logged in').then(() => here.flush())
  t.equal(await textOf(there, 'session'), 'logged in')
  const codes = []
  here.on('remoteError', ({ error }) => codes.push(error.code))
  process.kill(server.pid, 'SIGSTOP')
  for (let request = 0; request < 20; request++) await here.get('session')
  await here.delete('session')
  await t.rejects(here.close(), { code: 'EUPLOAD' })
  t.equal(codes.filter(code => code === 'ETIMEDOUT').length, 1)
  process.kill(server.pid, 'SIGCONT')
  await hashkeep.openCache(here.dir, options).close()
  t.equal(await there.get('session'), undefined)
})

t.test(
  'a frozen Redis shows no progress to the first call after a rest',
  needs(redis.available, 'redis-server'),
  async t => {
    const server = await redis.startRedis()
    const store = closing(t, storeFromUrl(server.url))
    t.teardown(() => server.stop())
    await store.has('name')
    const idle = store.bytesMoved()
    process.kill(server.pid, 'SIGSTOP')
    const asking = store.has('name')
    t.equal(store.bytesMoved(), idle)
    process.kill(server.pid, 'SIGCONT')
    await asking
  },
)
