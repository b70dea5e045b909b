// A remote in the system keyring on Linux. Run `npm install keyv`, and copy this file into your project.
// It calls libsecret's `secret-tool` (`libsecret-tools` on Debian). Use it only for a few small values: the tool takes
// less than 8 KiB for each secret, and each read or write starts a process.
// The cache's own folder still holds what you put, unencrypted.
//
//   const { connect, storeOf } = require('./keyring')
//   const cache = openCache('cache', { remotes: [storeOf(await connect())] })
const { execFile } = require('node:child_process')
const { keyvStore } = require('hashkeep/stores')
const { Keyv } = require('keyv')

/** The keyring must be unlocked. */
async function connect() {
  const secretTool = (args, input) =>
    new Promise((resolve, reject) => {
      const child = execFile('secret-tool', args, { maxBuffer: Infinity }, (error, stdout, stderr) => {
        // A missing secret is status 1 with no message.
        if (error?.code === 1 && !stderr && input === undefined) resolve(undefined)
        else if (error) reject(error)
        else resolve(stdout)
      })
      // If the tool ends before it has read its input, its status tells why.
      child.stdin.on('error', () => {}).end(input)
    })
  const ours = ['application', 'hashkeep']
  return {
    get: key => secretTool(['lookup', ...ours, 'key', key]),
    async set(key, value) {
      if (Buffer.byteLength(value) >= 8192) throw new Error('secret-tool would cut this value short: lower chunkSize')
      await secretTool(['store', `--label=${key}`, ...ours, 'key', key], value)
    },
    delete: key => secretTool(['clear', ...ours, 'key', key]).then(() => true),
    clear: () => secretTool(['clear', ...ours]),
    keys: async () => (await secretTool(['search', '--all', '--unlock', ...ours])).match(/(?<=^label = ).*/gm) ?? [],
  }
}

const storeOf = adapter => keyvStore(new Keyv({ store: adapter }), { label: 'keyring', chunkSize: '5 KiB' })

module.exports = { connect, storeOf }
