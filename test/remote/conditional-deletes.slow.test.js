// A remote prune beside a put of the key whose expired record it is deleting.
const { Redis } = require('ioredis')
const t = require('tap')
const { redisStore, storeFromUrl } = require('hashkeep/stores')
const { bucketName, hashKey } = require('../../dist/format/layout')
const { draftOf, encodeRecords, newRecord } = require('../../dist/format/record')
const { newCache, textOf } = require('../support/cache')
const { sri } = require('../support/files')
const { listen } = require('../support/http')
const redis = require('../support/servers/redis')
const { needs } = require('../support/servers/require')
const { closing, toArray } = require('./stores/helpers')

process.env.AWS_EC2_METADATA_DISABLED = 'true'
const WRAPPED = { prefix: 'team', compress: true, encryptionKey: ['a'.repeat(16), 'b'.repeat(16)] }

/** Prunes two expired keys, of which another machine puts one again between the last read and the delete. */
async function pruneBesidePut(t, inner, options) {
  let beforeDelete
  const store = { ...inner, deleteMany: async (...args) => (await beforeDelete?.(), inner.deleteMany(...args)) }
  const open = () => newCache(t, { remotes: [{ store, timeout: '1m', ...options }] })
  const [first, second] = [open(), open()]
  // An upload would not send a record that has expired.
  const wrapped = first.keyspace.shared.tiers.remotes[0].store
  for (const key of ['again', 'gone']) {
    const bucket = encodeRecords([newRecord(draftOf(key, { ttl: 0 }), sri('old'), 3)])
    await wrapped.put(bucketName(hashKey(key)), bucket)
  }
  beforeDelete = () => ((beforeDelete = undefined), second.put('again', 'new').then(() => second.flush()))
  const [{ expiredRecords, keptRecords }] = await first.pruneRemotes({ grace: 0 })
  return [await textOf(open(), 'again'), expiredRecords, keptRecords]
}

/** Enough of S3 for a prune. `judge` gives the status of a delete, from the request and the object's version. */
async function bucket(t, { judge, header }) {
  const objects = new Map()
  let versions = 0
  const endpoint = await listen(t, async (request, response) => {
    const body = Buffer.concat(await toArray(request))
    const url = new URL(request.url, 'http://bucket')
    const name = decodeURIComponent(url.pathname.slice('/b/'.length))
    const object = objects.get(name)
    if (url.searchParams.has('list-type')) {
      const keys = [...objects.keys()].filter(key => key.startsWith(url.searchParams.get('prefix')))
      const items = keys.map(key => `<Contents><Key>${key}</Key></Contents>`).join('')
      return response.end(`<ListBucketResult><IsTruncated>false</IsTruncated>${items}</ListBucketResult>`)
    }
    if (request.method === 'POST' || !name) return response.writeHead(501).end()
    if (request.method === 'PUT') return response.end(void objects.set(name, { body, version: `${++versions}` }))
    if (!object) return response.writeHead(404).end()
    const { version } = object
    if (request.method !== 'DELETE')
      return response.writeHead(200, { etag: `"${version}"`, ...(header && { [header]: version }) }).end(object.body)
    const status = judge({ ifMatch: request.headers['if-match'], query: url.searchParams }, version)
    if (status === 204) objects.delete(name)
    response.writeHead(status).end()
  })
  return closing(t, storeFromUrl(`s3://key:secret@b?endpoint=${endpoint}`))
}

process.on('warning', ({ name }) => name === 'MaxListenersExceededWarning' && t.fail(name))

t.test('Redis spares the new record', needs(redis.available, 'redis-server'), async t => {
  const [server, cluster] = await Promise.all([redis.startRedis(), redis.startRedisCluster()])
  const client = new Redis(`${server.url}/1`, { stringNumbers: true, keyPrefix: 'app:' })
  t.teardown(() => (client.disconnect(), Promise.all([server.stop(), cluster.stop()])))
  const outcomes = await Promise.all([
    pruneBesidePut(t, closing(t, storeFromUrl(server.url))),
    pruneBesidePut(t, closing(t, storeFromUrl(`${server.url}/2`)), WRAPPED),
    pruneBesidePut(t, closing(t, storeFromUrl(cluster.url))),
    pruneBesidePut(t, redisStore({ client })),
  ])
  for (const outcome of outcomes) t.same(outcome, ['new', 1, 1])
})

t.test('S3 spares it by its ETag, and Google by its generation', async t => {
  const amazon = { judge: ({ ifMatch }, version) => (ifMatch && ifMatch !== `"${version}"` ? 412 : 204) }
  const google = {
    header: 'x-goog-generation',
    judge: ({ query }, version) => ((query.get('generation') ?? version) === version ? 204 : 404),
  }
  const outcomes = [amazon, google].flatMap(service =>
    [{}, WRAPPED].map(async options => pruneBesidePut(t, await bucket(t, service), options)),
  )
  for (const outcome of await Promise.all(outcomes)) t.same(outcome, ['new', 1, 1])
})

t.test('a server that refuses the condition is still pruned', async t => {
  const store = await bucket(t, { judge: ({ ifMatch }) => (ifMatch ? 501 : 204) })
  t.same(await pruneBesidePut(t, store), [undefined, 2, 0])
})
