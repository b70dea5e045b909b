const { once } = require('node:events')
const { promisify } = require('node:util')
const { hasBackend, requireBackend } = require('./backends')
const { HOST } = require('./process')

const available = hasBackend('dynalite')

/** DynamoDB's protocol, in this process and in memory. `clientOptions` configure an AWS client for it. */
async function startDynalite() {
  process.env.AWS_EC2_METADATA_DISABLED = 'true'
  const server = requireBackend('dynalite')({ createTableMs: 0 })
  await once(server.listen(0, HOST), 'listening')
  const url = `http://${HOST}:${server.address().port}`
  return {
    url,
    clientOptions: {
      endpoint: url,
      region: 'us-east-1',
      credentials: { accessKeyId: 'test', secretAccessKey: 'test' },
    },
    async stop() {
      const closed = promisify(server.close).call(server)
      server.closeAllConnections()
      await closed
    },
  }
}

module.exports = { available, startDynalite }
