// A remote in RocksDB. Run `npm install keyv rocksdb`, and copy this file into your project.
//
//   const { connect, storeOf } = require('./rocksdb')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const { promisify } = require('node:util')
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')
const rocksdb = require('rocksdb')

/** Opens the database. Call the adapter's `disconnect` after you have closed the cache. */
async function connect(folder = 'cache.rocksdb') {
  const db = rocksdb(folder)
  const call = (name, ...args) => promisify(db[name]).call(db, ...args)
  await call('open')

  return {
    get: key =>
      call('get', key, { asBuffer: false }).catch(error =>
        /NotFound/.test(error) ? undefined : Promise.reject(error),
      ),
    set: (key, value) => call('put', key, value),
    delete: key => call('del', key),
    clear: () => call('clear'),
    disconnect: () => call('close'),
    async keys() {
      const [found, cursor] = [[], db.iterator({ values: false, keyAsBuffer: false })]
      for (let key; (key = await promisify(cursor.next).call(cursor));) found.push(key)
      await promisify(cursor.end).call(cursor)
      return found
    },
  }
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'rocksdb' })

module.exports = { connect, storeOf }
