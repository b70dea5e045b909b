// A remote in Firestore. Run `npm install keyv @google-cloud/firestore`, and copy this file into your project.
// This recipe has not been tested, so run `storeConformance` on it first.
// A document holds up to 1 MiB, which the default `chunkSize` fits. Exempt the field `value` from indexing.
//
//   const { connect, storeOf } = require('./firestore')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const { Firestore } = require('@google-cloud/firestore')
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')

/** Uses the collection of this name. */
async function connect(name = 'hashkeep') {
  const collection = new Firestore().collection(name)
  const adapter = {
    get: async key => (await collection.doc(key).get()).get('value'),
    set: (key, value) => collection.doc(key).set({ value }),
    delete: key =>
      collection
        .doc(key)
        .delete()
        .then(() => true),
    clear: async () => {
      for (const key of await adapter.keys()) await adapter.delete(key)
    },
    keys: async () => (await collection.select().get()).docs.map(({ id }) => id),
  }
  return adapter
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'firestore' })

module.exports = { connect, storeOf }
