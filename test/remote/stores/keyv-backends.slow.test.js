const path = require('node:path')
const t = require('tap')
const { keyvStore } = require('../../../dist/remote/stores')
const { hasBackend, requireBackend } = require('../../support/servers/backends')
const dynalite = require('../../support/servers/dynalite')
const memcached = require('../../support/servers/memcached')
const postgres = require('../../support/servers/postgres')
const { waitUntil } = require('../../support/servers/process')
const { needs } = require('../../support/servers/require')
const { conforms, namesIn, tempFolder } = require('./helpers')

t.jobs = 5
const largeSize = '1.5MB'
const withPackage = (name, server = true) => needs(server && hasBackend(name), name)
const keyvOver = (store, options) => new (requireBackend('keyv').Keyv)({ store, ...options })

t.test('SQLite', withPackage('@keyv/sqlite'), async t => {
  const { KeyvSqlite } = requireBackend('@keyv/sqlite')
  const adapter = new KeyvSqlite(`sqlite://${path.join(tempFolder(t), 'cache.sqlite')}`)
  await adapter.query('PRAGMA synchronous = OFF')
  const keyv = keyvOver(adapter)
  const store = keyvStore(keyv)

  const live = Array.from({ length: 15 }, (_, index) => `live/${index}`).sort()
  for (const name of live) {
    await keyv.set(`expired-${name}`, 'value', 1)
    await store.put(name, Buffer.alloc(1))
  }
  await keyv.set('last', 'value', 1)
  await waitUntil('the values to expire', async () => (await keyv.get('last')) === undefined)
  t.same(await namesIn(store), live, 'expired rows do not make a listing skip live ones')

  const { query } = adapter
  adapter.query = (...args) => {
    adapter.query = query
    return query(...args).finally(() => Promise.all(live.slice(0, 4).map(name => keyvStore(keyv).delete(name))))
  }
  t.same(await namesIn(store), live.slice(4), 'nor do rows that another process deletes during the listing')

  const other = keyvOver(new KeyvSqlite(adapter.opts.uri), { namespace: 'other' })
  t.same(await namesIn(keyvStore(other)), [], 'another namespace of the table lists none of them')
  await other.disconnect()

  await conforms(t, { open: () => keyvStore(keyv), largeSize })
  await keyv.disconnect()
  await t.rejects(store.get('a'), { code: 'SQLITE_MISUSE' })
})

t.test('memcached', withPackage('@keyv/memcache', memcached.available), async t => {
  const server = await memcached.startMemcached()
  const { KeyvMemcache } = requireBackend('@keyv/memcache')
  const adapter = new KeyvMemcache(server.address, { timeout: 30, conntimeout: 30, retries: 1, logger: { log() {} } })
  t.teardown(() => (adapter.client.close(), server.stop()))
  const keyv = keyvOver(adapter)
  await conforms(t, { open: () => keyvStore(keyv), canList: false, largeSize })
  await t.rejects(keyvStore(keyv, { chunkSize: '2MB' }).put('a', Buffer.alloc(1_500_000)), { message: /too large/i })
})

t.test('DynamoDB', withPackage('@keyv/dynamo', dynalite.available), async t => {
  const server = await dynalite.startDynalite()
  const { DynamoDB } = requireBackend('@aws-sdk/client-dynamodb')
  const admin = new DynamoDB(server.clientOptions)
  // The adapter would also turn on the table's TTL, a call that dynalite lacks.
  await admin.createTable({
    TableName: 'keyv',
    KeySchema: [{ AttributeName: 'id', KeyType: 'HASH' }],
    AttributeDefinitions: [{ AttributeName: 'id', AttributeType: 'S' }],
    BillingMode: 'PAY_PER_REQUEST',
  })
  await waitUntil(
    'the table',
    async () => (await admin.describeTable({ TableName: 'keyv' })).Table.TableStatus === 'ACTIVE',
  )
  const adapter = new (requireBackend('@keyv/dynamo').KeyvDynamo)(server.clientOptions)
  t.teardown(() => (admin.destroy(), adapter.client.destroy(), server.stop()))
  const keyv = keyvOver(adapter)

  await keyvStore(keyv).put('for-ever', Buffer.alloc(1))
  const [item] = (await admin.scan({ TableName: 'keyv' })).Items
  t.ok(item.expiresAt.N * 1000 > Date.now() + 365 * 86_400_000, "the adapter's six hours do not apply")
  await conforms(t, { open: () => keyvStore(keyv), canList: false, largeSize: '600kB' })
})

t.test('PostgreSQL', withPackage('@keyv/postgres', postgres.available), async t => {
  const server = await postgres.startPostgres()
  const keyv = keyvOver(
    new (requireBackend('@keyv/postgres').KeyvPostgres)(`postgresql://test@127.0.0.1:${server.port}/postgres`),
  )
  t.teardown(() => keyv.disconnect().then(server.stop))
  await conforms(t, { open: () => keyvStore(keyv), largeSize })
})

t.test('BigMap', withPackage('@keyv/bigmap'), async t => {
  const keyv = keyvOver(new (requireBackend('@keyv/bigmap').BigMap)())
  await conforms(t, { open: () => keyvStore(keyv), largeSize })
})

t.test('Keyv 6', withPackage('keyv6'), async t => {
  const { Keyv } = requireBackend('keyv6')
  const keyv = new Keyv({ namespace: 'app' })
  await conforms(t, { open: () => keyvStore(keyv), largeSize })
  const fail = async () => Promise.reject(new Error('down'))
  const broken = keyvStore(new Keyv({ store: { get: fail, set: fail, delete: fail, clear: fail } }))
  await t.rejects(broken.get('a'), { code: 'EREMOTE', message: /down/ })
  await t.rejects(namesIn(broken), { code: 'ENOLIST' })
})
