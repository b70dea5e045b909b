// A remote in HashiCorp Vault, through its HTTP API. Run `npm install keyv`, and copy this file into your project.
// Make a key-value engine of version 1, which keeps no old values: `vault secrets enable -path=hashkeep -version=1 kv`.
// The token needs `create`, `read`, `update`, `delete` and `list` on `hashkeep/*`.
// The cache's own folder still holds what you put, unencrypted.
//
//   const { connect, storeOf } = require('./vault')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')

/** Each request goes to `$VAULT_ADDR`, with `$VAULT_TOKEN`. */
async function connect() {
  async function vault(method, key, data) {
    const response = await fetch(`${process.env.VAULT_ADDR}/v1/hashkeep/${encodeURIComponent(key)}`, {
      method,
      headers: { 'x-vault-token': process.env.VAULT_TOKEN },
      body: data && JSON.stringify(data),
    })
    const answer = response.status === 204 ? {} : await response.json()
    // A missing key is a 404 with no errors. A missing engine is a 404 with one.
    if (response.ok || (response.status === 404 && answer.errors?.length === 0 && !answer.warnings)) return answer.data
    throw new Error(`Vault answered ${response.status}: ${answer.errors ?? answer.warnings}`)
  }

  const adapter = {
    get: async key => (await vault('GET', key))?.value,
    set: (key, value) => vault('PUT', key, { value }),
    delete: key => vault('DELETE', key).then(() => true),
    clear: async () => {
      for (const key of await adapter.keys()) await adapter.delete(key)
    },
    keys: async () => (await vault('LIST', ''))?.keys ?? [],
  }
  return adapter
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'vault' })

module.exports = { connect, storeOf }
