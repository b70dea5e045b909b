const { once } = require('node:events')
const http = require('node:http')
const https = require('node:https')

/** An HTTP server on loopback, for this test only, over TLS if given a key and certificate. Resolves to its URL. */
async function listen(t, handler, tls) {
  const server = (tls ? https.createServer(tls, handler) : http.createServer(handler)).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`
}

module.exports = { listen }
