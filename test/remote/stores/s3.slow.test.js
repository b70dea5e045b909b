const { randomBytes } = require('node:crypto')
const sdk = require('@aws-sdk/client-s3')
const t = require('tap')
const { s3Store, storeFromUrl } = require('../../../dist/remote/stores')
const { needs } = require('../../support/servers/require')
const { available, startS3 } = require('../../support/servers/s3')
const helpers = require('./helpers')
const { closing, conforms, everythingIn, failureOf, namesIn, read, streamOf } = helpers

process.env.AWS_EC2_METADATA_DISABLED = 'true'
const MiB = 1024 * 1024

t.test('Ceph', needs(available, 'Ceph'), async t => {
  const server = await startS3()
  const { bucket, endpoint, credentials } = server
  const client = new sdk.S3Client(server.clientOptions)
  t.teardown(() => (client.destroy(), server.stop()))
  const unfinished = async Prefix =>
    (await client.send(new sdk.ListMultipartUploadsCommand({ Bucket: bucket, Prefix }))).Uploads ?? []

  await t.test('conformance', async t => {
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

  await t.test('lists and deletes more than a page', async t => {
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
