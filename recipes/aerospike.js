// A remote in Aerospike's namespace `cache`. Run `npm install keyv aerospike`, and copy this file into your project.
// This recipe has not been tested, so run `storeConformance` on it first.
// Aerospike keeps only a digest of each key, so the key also goes into a bin.
//
//   const { connect, storeOf } = require('./aerospike')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const Aerospike = require('aerospike')
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')

/** Call the adapter's `disconnect` after you have closed the cache. */
async function connect(hosts = process.env.AEROSPIKE_HOSTS) {
  const client = await Aerospike.connect({ hosts })
  const at = key => new Aerospike.Key('cache', 'hashkeep', key)
  const ifMissing = error => {
    if (error.code !== Aerospike.status.ERR_RECORD_NOT_FOUND) throw error
  }
  const adapter = {
    get: key => client.get(at(key)).then(({ bins }) => bins.value, ifMissing),
    set: (key, value) => client.put(at(key), { key, value }, { ttl: Aerospike.ttl.NEVER_EXPIRE }),
    delete: key => client.remove(at(key)).then(() => true, ifMissing),
    clear: async () => {
      for (const key of await adapter.keys()) await adapter.delete(key)
    },
    disconnect: async () => client.close(),
    keys: async () =>
      (await client.query('cache', 'hashkeep', { select: ['key'] }).results()).map(({ bins }) => bins.key),
  }
  return adapter
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'aerospike' })

module.exports = { connect, storeOf }
