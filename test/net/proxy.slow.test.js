const fs = require('node:fs')
const t = require('tap')
const { selfSigned } = require('../support/certificate')
const { tempDir } = require('../support/files')
const { listen } = require('../support/http')
const { cli } = require('../support/processes')
const { startProxy } = require('../support/proxy')

const DEAD = 'http://127.0.0.1:1'

async function setUp(t) {
  const { key, cert } = selfSigned(t)
  const agents = []
  const handler = ({ headers, url }, response) => {
    agents.push(headers['user-agent'])
    response.writeHead(url === '/file' ? 200 : 404).end('text')
  }
  const proxy = await startProxy(t)
  const plain = await listen(t, handler)
  const secure = await listen(t, handler, { key: fs.readFileSync(key), cert: fs.readFileSync(cert) })
  const named = proxy.url.replace('//', '//user:p%40ss@')
  const run = (args, more) => {
    const env = {
      HTTP_PROXY: named,
      https_proxy: named.slice('http://'.length),
      NODE_EXTRA_CA_CERTS: cert,
      AWS_EC2_METADATA_DISABLED: 'true',
      ...more,
    }
    proxy.requests.length = 0
    return cli([...args, '--cache', tempDir(t)], { env })
  }
  return { proxy, plain, secure, agents, run }
}

t.test('remotes go through the proxy only when asked to', async t => {
  const { proxy, plain, secure, agents, run } = await setUp(t)
  for (const [url, method] of [
    [`${plain}?proxy=true`, 'GET'],
    [`${secure}?proxy=true`, 'CONNECT'],
    [`s3://key:secret@b?proxy=true&endpoint=${plain}`, 'GET'],
    [`s3://key:secret@b?proxy=true&endpoint=${secure}`, 'CONNECT'],
  ]) {
    t.notMatch((await run(['get', 'k', '--remote', url])).stderr, /skipped/)
    t.match(
      proxy.requests,
      {
        length: 1,
        0: [method, /127.0.0.1/, { 'proxy-authorization': `Basic ${btoa('user:p@ss')}`, 'user-agent': /./ }],
      },
      url,
    )
  }
  const config = `${tempDir(t)}/config`
  fs.writeFileSync(config, `remotes: [{ url: "${plain}", proxy: true }]`)
  const countWith = async (...args) => (await run(...args)) && proxy.requests.length
  t.equal(await countWith(['get', 'k', '--config', config]), 1)
  t.equal(await countWith(['get', 'k', '--config', config], { NO_PROXY: '127.0.0.1' }), 0)
  t.equal(await countWith(['get', 'k', '--remote', plain]), 0)
  t.same([agents.length, agents.includes(undefined)], [7, false])
  t.match((await run(['get', 'k', '--remote', DEAD])).stderr, /ECONNREFUSED.*only with proxy: true/)
})

t.test('a download follows the proxy by itself, and goes direct if that fails', async t => {
  const { proxy, plain, secure, run } = await setUp(t)
  const download = (url, env) =>
    run(['use', '--name', 'n', '--retries', '0', `${url}/file`, '--', 'sh', '-c', 'cat $HASHKEEP_PATH/file'], env)
  const refusing = await listen(t, (_request, response) => response.writeHead(407).end())
  for (const url of [plain, secure]) {
    t.same([(await download(url)).stdout, proxy.requests.length], ['text', 1])
    for (const bad of [DEAD, refusing, 'socks5://127.0.0.1:1'])
      t.equal((await download(url, { HTTP_PROXY: bad, https_proxy: bad })).stdout, 'text')
  }
})
