const { createHash } = require('node:crypto')
const t = require('tap')
const { s3Store, storeFromUrl } = require('../../../dist/remote/stores')
const { HOST, freePorts } = require('../../support/servers/process')
const helpers = require('./helpers')
const { closing, everythingIn, failureOf, httpServer, read, toArray } = helpers

process.env.AWS_EC2_METADATA_DISABLED = 'true'
const urlOf = endpoint => `s3://TESTKEY:test-secret@bucket?endpoint=${endpoint}`

t.test('a failure is tried once, and a key that the server repeats is hidden', async t => {
  let requests = 0
  const { url } = await httpServer(t, (_, response) => {
    requests++
    response.writeHead(503).end('<Error><Code>SlowDown</Code><Message>Too fast, TESTKEY</Message></Error>')
  })
  const error = await failureOf(closing(t, storeFromUrl(urlOf(url))).get('a'))
  t.match(error, { status: 503, reason: 'SlowDown', message: /Too fast/ })
  t.notMatch(everythingIn(error), 'TESTKEY')
  t.equal(requests, 1)
})

t.test('a batch delete carries an MD5, and reports what it could not delete', async t => {
  const { url } = await httpServer(t, async (request, response) => {
    const body = Buffer.concat(await toArray(request))
    t.equal(request.headers['content-md5'], createHash('md5').update(body).digest('base64'))
    response.end('<DeleteResult><Error><Key>b</Key><Code>AccessDenied</Code></Error></DeleteResult>')
  })
  await t.rejects(closing(t, storeFromUrl(urlOf(url))).deleteMany(['a', 'b']), { status: 403, message: /1 of 2/ })
})

t.test('a server that is down, cuts a body or never answers', async t => {
  const [port] = await freePorts(1)
  await t.rejects(closing(t, storeFromUrl(urlOf(`http://${HOST}:${port}`))).has('a'), { code: 'ECONNREFUSED' })
  const { url } = await httpServer(t, (_, response) => {
    response.writeHead(200, { 'content-length': 100 }).write('part', () => response.socket.end())
  })
  await t.rejects(read(closing(t, storeFromUrl(urlOf(url))), 'a'), { code: 'ETRUNCATED' })
  t.equal(await helpers.abortWithoutClosing(urlOf((await helpers.silentServer(t)).url)), 'TimeoutError')
})

t.test('bad options', async t => {
  const [bucket, client] = ['bucket', { send() {} }]
  const bad = [
    {},
    { bucket: 'a/b' },
    { bucket, partSize: '1MB' },
    { bucket, client: {} },
    { bucket, client, region: 'a' },
  ]
  for (const options of ['s3://bucket', ...bad]) t.throws(() => s3Store(options), { code: 'EBADOPTION' })
})
