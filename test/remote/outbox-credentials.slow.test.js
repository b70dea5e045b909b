// A process whose credentials a remote denies must leave the changes that wait to one whose credentials it takes.
const { Redis } = require('ioredis')
const t = require('tap')
const { openCache } = require('../..')
const { tempDir } = require('../support/files')
const { listen } = require('../support/http')
const redis = require('../support/servers/redis')
const { needs } = require('../support/servers/require')

process.env.AWS_EC2_METADATA_DISABLED = 'true'

/** `urlFor` gives the remote's URL with a login. */
async function outlastsDenials(t, urlFor, setDown, [right, ...denied]) {
  const dir = tempDir(t)
  const open = login => openCache(dir, { remotes: [{ url: urlFor(login), retries: 0 }] })
  const offline = open(right)
  await offline.put('deleted', 'old').then(() => offline.flush())
  await setDown(true)
  await offline.put('put', 'value').then(() => offline.delete('deleted'))
  await t.rejects(offline.close(), { code: 'EUPLOAD', count: 2 })
  await setDown(false)
  for (const login of denied) {
    const cache = open(login)
    await t.rejects(cache.flush(), { code: 'EUPLOAD', count: 2, message: /NOAUTH|WRONGPASS|NOPERM|403/ }, login)
    await cache.put(`by ${login}`, 'refused for good')
    await t.rejects(cache.close(), { code: 'EUPLOAD', count: 1 })
  }
  const cache = open(right)
  await cache.close()
  t.match(cache.stats.remotes[0], { puts: 1, deletes: 1 })
}

t.test('Redis', needs(redis.available, 'redis-server'), async t => {
  const args = ['--user', 'reader', 'on', '>secret', '~*', '+@read', '+@connection', '+info']
  const { url, port, stop } = await redis.startRedis({ password: 'right', args })
  const admin = new Redis(url)
  t.teardown(() => (admin.disconnect(), stop()))
  const setDown = isDown => admin.config('SET', 'min-replicas-to-write', Number(isDown))
  const logins = [':right@', '', ':typo@', 'reader:secret@']
  await outlastsDenials(t, login => `redis://${login}127.0.0.1:${port}`, setDown, logins)
})

t.test('S3', async t => {
  let isUp = true
  const endpoint = await listen(t, (request, response) => {
    const isRight = request.headers.authorization.includes('Credential=right/')
    const status = !isUp ? 500 : !isRight ? 403 : /PUT|DELETE/.test(request.method) ? 200 : 404
    const code = { 403: 'InvalidAccessKeyId', 404: 'NoSuchKey', 500: 'InternalError' }[status]
    request.resume().on('end', () => response.writeHead(status).end(code && `<Error><Code>${code}</Code></Error>`))
  })
  const urlFor = login => `s3://${login}:secret@bucket?endpoint=${endpoint}`
  await outlastsDenials(t, urlFor, isDown => (isUp = !isDown), ['right', 'wrong'])
})
