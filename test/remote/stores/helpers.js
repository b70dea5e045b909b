const { execFile } = require('node:child_process')
const { once } = require('node:events')
const http = require('node:http')
const net = require('node:net')
const { inspect, promisify } = require('node:util')
const { storeConformance } = require('../../../dist/remote/stores')
const { HOST, makeFolder, removeFolder } = require('../../support/servers/process')

const STORES = require.resolve('../../../dist/remote/stores')

/** Runs the checks side by side, since some of them only wait for an expiry. */
async function conforms(t, options) {
  const checks = storeConformance(options)
  const results = await Promise.allSettled(checks.map(check => check.run()))
  checks.forEach(({ name }, index) => t.error(results[index].reason, name))
}

function tempFolder(t) {
  const folder = makeFolder('store')
  t.teardown(() => removeFolder(folder))
  return folder
}

function closing(t, store) {
  t.teardown(() => store.close())
  return store
}

async function toArray(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

async function read(store, name, options) {
  const stream = await store.get(name, options)
  return stream && Buffer.concat(await toArray(stream))
}

const namesIn = async (store, prefix = '') => (await toArray(store.list(prefix))).map(({ name }) => name).sort()

async function* streamOf(...chunks) {
  for (const chunk of chunks) {
    if (chunk instanceof Error) throw chunk
    yield chunk
  }
}

const failureOf = promise =>
  promise.then(
    () => Promise.reject(new Error('the call did not fail')),
    error => error,
  )

/** All that a logger could print of an error. */
const everythingIn = error => inspect(error, { depth: 10, showHidden: true })

async function listen(t, server) {
  const sockets = new Set()
  server.on('connection', socket => sockets.add(socket.on('error', () => {})))
  await once(server.listen(0, HOST), 'listening')
  t.teardown(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  const { port } = server.address()
  return { server, sockets, port, host: `${HOST}:${port}`, url: `http://${HOST}:${port}` }
}

const httpServer = (t, handler) => listen(t, http.createServer(handler))

/** Accepts connections and never answers. `heard` resolves when a client has said something. */
async function silentServer(t) {
  const server = net.createServer(socket => socket.on('data', () => server.emit('heard')))
  return { heard: once(server, 'heard'), ...(await listen(t, server)) }
}

/** Runs `source`, an async function's body that sees `stores`, in a new process, which must end by itself. */
async function inProcess(source, env = {}) {
  const script = `const stores = require(${JSON.stringify(STORES)}); (async () => { ${source} })()`
  const options = { env: { ...process.env, ...env }, timeout: 120_000 }
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', script], options)
  return stdout.trim()
}

/** Uses the store at `url` in a process that never closes it, and leaves a stream unread. */
function useWithoutClosing(url, env) {
  return inProcess(
    `
    const store = stores.storeFromUrl(${JSON.stringify(url)})
    await store.put('idle', Buffer.alloc(3_000_000))
    await store.get('idle')
    let size = 0
    for await (const chunk of await store.get('idle')) size += chunk.length
    await store.delete('idle')
    console.log(size)`,
    env,
  )
}

/** Aborts a call to the store at `url` in a process that never closes it. Gives the name of the error. */
function abortWithoutClosing(url) {
  return inProcess(`
    const store = stores.storeFromUrl(${JSON.stringify(url)})
    await store.has('a', { signal: AbortSignal.timeout(600) }).catch(error => console.log(error.name))`)
}

module.exports = {
  abortWithoutClosing,
  closing,
  conforms,
  everythingIn,
  failureOf,
  httpServer,
  inProcess,
  listen,
  namesIn,
  read,
  silentServer,
  streamOf,
  tempFolder,
  toArray,
  useWithoutClosing,
}
