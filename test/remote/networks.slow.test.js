// Every store that crosses a network, through a link that is slow, far away, cut and refused.
const t = require('tap')
const hashkeep = require('../..')
const { keyvStore } = require('hashkeep/stores')
const { newCache } = require('../support/cache')
const { bytes, describeFolder, sri, tempDir, writeFiles } = require('../support/files')
const { times, until } = require('../support/processes')
const { hasBackend, requireBackend } = require('../support/servers/backends')
const { startLink } = require('../support/servers/link')
const nginx = require('../support/servers/nginx')
const postgres = require('../support/servers/postgres')
const redis = require('../support/servers/redis')
const { needs } = require('../support/servers/require')
const s3 = require('../support/servers/s3')

t.jobs = 5

const portOf = url => Number(new URL(url).port)

/** Each starts a server, and gives its port and the remote for any other port. */
const STORES = {
  serve: [
    true,
    async t => {
      const server = await hashkeep.serve(newCache(t))
      return { port: portOf(server.url), stop: server.close, at: port => ({ url: `http://127.0.0.1:${port}` }) }
    },
  ],
  nginx: [
    nginx.available,
    async () => ({ ...(await nginx.startNginx()), at: port => ({ url: `http://127.0.0.1:${port}` }) }),
  ],
  Redis: [
    redis.available,
    async () => ({ ...(await redis.startRedis()), at: port => ({ url: `redis://127.0.0.1:${port}` }) }),
  ],
  Ceph: [
    s3.available,
    async () => {
      const { url, endpoint, stop } = await s3.startS3()
      return { port: portOf(endpoint), stop, at: port => ({ url: url.replace(endpoint, `http://127.0.0.1:${port}`) }) }
    },
  ],
  PostgreSQL: [
    postgres.available && hasBackend('@keyv/postgres'),
    async t => ({
      ...(await postgres.startPostgres()),
      at(port) {
        const adapter = new (requireBackend('@keyv/postgres').KeyvPostgres)({
          uri: `postgresql://test@127.0.0.1:${port}/postgres`,
          allowExitOnIdle: true,
        })
        t.teardown(() => adapter.disconnect())
        return { store: keyvStore(new (requireBackend('keyv').Keyv)({ store: adapter })) }
      },
    }),
  ],
}

for (const [name, [isAvailable, start]] of Object.entries(STORES)) {
  t.test(name, needs(isAvailable, name), async t => {
    const server = await start(t)
    t.teardown(() => server.stop())
    const link = await startLink(t, server.port)
    const remote = server.at(link.port)
    const machine = settings => newCache(t, { remotes: [{ ...remote, ...settings }] }).on('remoteError', () => {})

    // 6 MiB at 5 Mbit/s take ten seconds, and each transfer is silent for much longer than the timeout.
    Object.assign(link, { rate: 625_000, delay: 20 })
    const folder = writeFiles(
      tempDir(t),
      Object.fromEntries(times(12, index => [`f${index}`, bytes(512 * 1024, index)])),
    )
    const slow = { timeout: '4s', retries: 0, packs: false }
    const sender = machine(slow)
    await sender.putTree('tree', folder)
    await t.resolves(sender.flush(), 'a slow link takes a tree')
    const dest = `${tempDir(t)}/tree`
    t.ok(await machine(slow).copyTree('tree', dest), 'and gives it back')
    t.same(describeFolder(dest), describeFolder(folder))

    Object.assign(link, { rate: Infinity, delay: 0 })
    const value = bytes(3_000_000)
    await sender.put('value', value).then(() => sender.flush())
    // The client of PostgreSQL ends the process when an idle connection is cut, unless its pool has a listener.
    if (name === 'PostgreSQL') return
    const reader = machine()
    link.cutAfter = 100_000
    t.equal(await reader.get('value'), undefined, 'a cut value is a miss')
    link.cutAfter = Infinity
    t.equal(sri((await until(() => reader.get('value')).then(() => reader.get('value'))).data), sri(value))

    link.refuses = true
    link.cutAll()
    const patient = machine({ retries: 10 })
    await patient.putMany(times(40, index => ({ key: `k${index}`, data: `${index}` })))
    setTimeout(() => (link.refuses = false), 500)
    await t.resolves(patient.flush(), 'uploads outlast a short outage')
    t.notOk((await machine().hasMany(times(40, index => `k${index}`))).includes(false))
  })
}
