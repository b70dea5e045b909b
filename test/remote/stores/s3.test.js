const { createHash, randomBytes } = require('node:crypto')
const sdk = require('@aws-sdk/client-s3')
const t = require('tap')
const { s3Store, storeFromUrl } = require('../../../dist/remote/stores')
const { HOST, freePorts } = require('../../support/servers/process')
const { needs } = require('../../support/servers/require')
const { available, startS3 } = require('../../support/servers/s3')
const helpers = require('./helpers')
const { closing, conforms, everythingIn, failureOf, httpServer, namesIn, read, streamOf, toArray } = helpers

process.env.AWS_EC2_METADATA_DISABLED = 'true'
t.setTimeout(180_000)
const MiB = 1024 * 1024
const urlOf = endpoint => `s3://TESTKEY:test-secret@bucket?endpoint=${endpoint}`

t.test('Ceph', { ...needs(available, 'Ceph'), timeout: 170_000 }, async t => {
  const server = await startS3()
  const { bucket, endpoint, credentials } = server
  const client = new sdk.S3Client(server.clientOptions)
  t.teardown(() => (client.destroy(), server.stop()))
  const unfinished = async Prefix =>
    (await client.send(new sdk.ListMultipartUploadsCommand({ Bucket: bucket, Prefix }))).Uploads ?? []

  await t.test('conformance', { timeout: 120_000 }, async t => {
    const open = () => s3Store({ bucket, prefix: 'a/b', endpoint, credentials, partSize: 5 * MiB })
    await conforms(t, { open, largeSize: 6 * MiB })
  })

  await t.test('an aborted upload is dropped before the store closes', async t => {
    const store = s3Store({ bucket, prefix: 'aborted', endpoint, credentials, partSize: 5 * MiB })
    const controller = new AbortController()
    async function* aborting() {
      // More parts than can be under way, so the first has been stored.
      yield Buffer.alloc(25 * MiB)
      t.equal((await unfinished('aborted/')).length, 1)
      controller.abort()
    }
    await t.rejects(store.put('a', aborting(), { signal: controller.signal }), { name: 'AbortError' })
    await store.close()
    t.same(await unfinished('aborted/'), [])
  })

  await t.test('bodies at the edge of a part, through a client that stays open', async t => {
    const store = s3Store({ bucket, prefix: 'edge', client, partSize: 5 * MiB })
    for (const size of [5 * MiB - 1, 5 * MiB, 25 * MiB + 1]) {
      const data = randomBytes(size)
      await store.put('a', data)
      t.ok(data.equals(await read(store, 'a')))
    }
    await t.rejects(store.put('a', streamOf(Buffer.alloc(11 * MiB)), { size: 12 * MiB }), { code: 'EBADSIZE' })
    await store.close()
    await t.rejects(store.has('a'), { code: 'ECLOSED' })
    t.same(await unfinished('edge/'), [])
  })

  await t.test('lists and deletes more than a page', { timeout: 120_000 }, async t => {
    const store = closing(t, storeFromUrl(server.urlFor('paged')))
    const names = Array.from({ length: 1005 }, (_, index) => `${index}`).sort()
    for (let at = 0; at < names.length; at += 32) {
      await Promise.all(names.slice(at, at + 32).map(name => store.put(name, Buffer.alloc(0))))
    }
    for (const Key of ['paged/folder/', 'paged-too']) {
      await client.send(new sdk.PutObjectCommand({ Bucket: bucket, Key, Body: '' }))
    }
    t.equal((await namesIn(store)).join(), names.join())
    await store.deleteMany(names)
    t.same(await namesIn(store), [])
  })

  await t.test('refusals have a status, and no keys', async t => {
    const wrong = { ...credentials, secretAccessKey: 'wrong-secret' }
    const store = closing(t, s3Store({ bucket, endpoint, credentials: wrong }))
    for (const call of [() => store.get('a'), () => store.has('a'), () => store.put('a', Buffer.alloc(1))]) {
      const error = await failureOf(call())
      t.match(error, { code: 'EREMOTE', status: 403 })
      t.notMatch(everythingIn(error), new RegExp(`wrong-secret|${credentials.accessKeyId}`))
    }
    const noBucket = closing(t, s3Store({ bucket: 'missing', endpoint, credentials }))
    await t.rejects(noBucket.get('a'), { status: 404, reason: 'NoSuchBucket' })
  })

  t.equal(await helpers.useWithoutClosing(server.url), '3000000', 'an idle store lets the process end')
})

t.test('a failure is tried once, and a key that the server repeats is hidden', async t => {
  let requests = 0
  const { url } = await httpServer(t, (_, response) => {
    requests++
    response.writeHead(503).end('<Error><Code>SlowDown</Code><Message>Too fast, TESTKEY</Message></Error>')
  })
  const error = await failureOf(closing(t, storeFromUrl(urlOf(url))).get('a'))
  t.match(error, { status: 503, reason: 'SlowDown', message: /Too fast/ })
  t.notMatch(everythingIn(error), 'TESTKEY')
  t.equal(requests, 1)
})

t.test('a batch delete carries an MD5, and reports what it could not delete', async t => {
  const { url } = await httpServer(t, async (request, response) => {
    const body = Buffer.concat(await toArray(request))
    t.equal(request.headers['content-md5'], createHash('md5').update(body).digest('base64'))
    response.end('<DeleteResult><Error><Key>b</Key><Code>AccessDenied</Code></Error></DeleteResult>')
  })
  await t.rejects(closing(t, storeFromUrl(urlOf(url))).deleteMany(['a', 'b']), { status: 403, message: /1 of 2/ })
})

t.test('a server that is down, cuts a body or never answers', async t => {
  const [port] = await freePorts(1)
  await t.rejects(closing(t, storeFromUrl(urlOf(`http://${HOST}:${port}`))).has('a'), { code: 'ECONNREFUSED' })
  const { url } = await httpServer(t, (_, response) => {
    response.writeHead(200, { 'content-length': 100 }).write('part', () => response.socket.end())
  })
  await t.rejects(read(closing(t, storeFromUrl(urlOf(url))), 'a'), { code: 'ETRUNCATED' })
  t.equal(await helpers.abortWithoutClosing(urlOf((await helpers.silentServer(t)).url)), 'TimeoutError')
})

t.test('bad options', async t => {
  const [bucket, client] = ['bucket', { send() {} }]
  const bad = [
    {},
    { bucket: 'a/b' },
    { bucket, partSize: '1MB' },
    { bucket, client: {} },
    { bucket, client, region: 'a' },
  ]
  for (const options of ['s3://bucket', ...bad]) t.throws(() => s3Store(options), { code: 'EBADOPTION' })
})
