// A forward proxy on loopback. It sends every request to a port of loopback, whatever host is named.
const { once } = require('node:events')
const http = require('node:http')
const net = require('node:net')

/** `requests` has `[method, target, headers]` for each. */
async function startProxy(t) {
  const requests = []
  const sockets = new Set()
  const server = http.createServer((request, response) => {
    const { method, url, headers } = request
    requests.push([method, url, headers])
    const { port, pathname, search } = new URL(url)
    const onward = http.request({ host: '127.0.0.1', port, path: pathname + search, method, headers }, answer =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    )
    request.pipe(onward.on('error', () => response.writeHead(502).end()))
  })
  server.on('connection', socket => sockets.add(socket.on('error', () => {})))
  server.on('connect', ({ method, url, headers }, socket) => {
    requests.push([method, url, headers])
    socket.write('HTTP/1.1 200 OK\r\n\r\n')
    const onward = net.connect(url.split(':').at(-1), '127.0.0.1').on('error', () => socket.destroy())
    sockets.add(socket.pipe(onward))
    onward.pipe(socket)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => (server.close(), sockets.forEach(socket => socket.destroy())))
  return { url: `http://127.0.0.1:${server.address().port}`, requests }
}

module.exports = { startProxy }
