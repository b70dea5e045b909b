const fs = require('node:fs')
const t = require('tap')
const { selfSigned } = require('../support/certificate')
const { newCache } = require('../support/cache')
const { tempDir } = require('../support/files')
const { listen } = require('../support/http')
const { cli } = require('../support/processes')
const { findProgram } = require('../support/servers/process')
const { needs } = require('../support/servers/require')

t.test('downloads and remotes check the certificate', needs(findProgram('openssl'), 'openssl'), async t => {
  const { key, cert } = selfSigned(t)
  const served = newCache(t)
  await served.put('k', 'value')
  let plainRequests = 0
  const plain = await listen(t, (request, response) => response.end(String(++plainRequests)))
  const answer = (request, response) => {
    if (request.url === '/downgrade') return response.writeHead(302, { location: plain }).end()
    if (request.url === '/data.txt') return response.end('downloaded')
    fs.readFile(served.dir + request.url, (error, data) => response.writeHead(error ? 404 : 200).end(data))
  }
  const url = await listen(t, answer, { key: fs.readFileSync(key), cert: fs.readFileSync(cert) })
  const call = (env, command, ...args) => cli([command, '--cache', tempDir(t), ...args], { env })
  const use = (env, name) =>
    call(env, 'use', '--name', 'data', `http:${url}/${name}`, '--', 'sh', '-c', 'cat "$HASHKEEP_PATH"/*')
  const trusting = { NODE_EXTRA_CA_CERTS: cert }

  t.match(await use(trusting, 'data.txt'), { code: 0, stdout: /^downloaded$/ })
  t.match(await call(trusting, 'get', 'k', '--remote', url), { code: 0, stdout: /^value$/ })
  for (const refused of [await use({}, 'data.txt'), await call({}, 'get', 'k', '--remote', url)])
    t.match(refused, { code: 1, stdout: /^$/, stderr: /self-signed certificate/ })
  t.match(await use(trusting, 'downgrade'), { code: 1, stderr: /EHTTP.*from https: to http:/ })
  t.equal(plainRequests, 0)
})
