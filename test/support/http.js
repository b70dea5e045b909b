const { once } = require('node:events')
const http = require('node:http')

/** An HTTP server on loopback, for this test only. Resolves to its URL. */
async function listen(t, handler) {
  const server = http.createServer(handler).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

module.exports = { listen }
