// A remote in OpenSearch. Run `npm install keyv @opensearch-project/opensearch`, and copy this file into your project.
// Each value is a document that is stored without being indexed. Elasticsearch has the same API for documents, but it
// needs its own client and is not tested.
//
//   const { connect, storeOf } = require('./opensearch')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const { Client } = require('@opensearch-project/opensearch')
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')

/** Makes the index unless it exists. */
async function connect(node = process.env.OPENSEARCH_URL, index = 'hashkeep') {
  const client = new Client({ node })
  await client.indices.create({ index, body: { mappings: { dynamic: false } } }).catch(error => {
    if (error.body?.error?.type !== 'resource_already_exists_exception') throw error
  })

  const whole = ({ body }) => {
    if (body.timed_out || body._shards.failed > 0) throw new Error('OpenSearch answered for only part of the index')
    return body
  }
  const ifMissing = error => {
    if (error.body?.found !== false && error.body?.result !== 'not_found') throw error
  }
  const adapter = {
    get: id => client.get({ index, id }).then(({ body }) => body._source.value, ifMissing),
    set: (id, value) => client.index({ index, id, body: { value } }),
    delete: id => client.delete({ index, id }).then(() => true, ifMissing),
    clear: async () => {
      for (const key of await adapter.keys()) await adapter.delete(key)
    },
    async keys() {
      // A search sees only what was written before the last refresh.
      whole(await client.indices.refresh({ index }))
      const pages = client.helpers.scrollSearch({ index, size: 1000, body: { _source: false, sort: ['_doc'] } })
      const found = []
      for await (const page of pages) found.push(...whole(page).hits.hits.map(hit => hit._id))
      return found
    },
  }
  return adapter
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'opensearch' })

module.exports = { connect, storeOf }
