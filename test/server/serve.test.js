const fs = require('node:fs')
const http = require('node:http')
const path = require('node:path')
const t = require('tap')
const contentPath = require('hashkeep/lib/content/path')
const { bucketPath } = require('hashkeep/lib/entry-index')
const { httpStore } = require('hashkeep/stores')
const { serve } = require('../..')
const { all, keysOf, newCache, textOf } = require('../support/cache')
const { blobsIn, bytes, flipBit, sri, tempIn } = require('../support/files')
const { catchWarnings } = require('../support/hooks')

const blobName = data => contentPath('.', sri(data))

async function started(t, options, cacheOptions) {
  const cache = newCache(t, cacheOptions)
  const server = await serve(cache, options)
  t.teardown(server.close)
  // Not `fetch`, which would tidy the path.
  const ask = (method, name, { token, body, headers } = {}) =>
    new Promise((resolve, reject) => {
      const request = http.request(
        server.url,
        { method, path: `/${name}`, headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers } },
        response =>
          all(response).then(
            chunks => resolve({ status: response.statusCode, headers: response.headers, body: Buffer.concat(chunks) }),
            reject,
          ),
      )
      request.on('error', reject).end(body)
    })
  return { cache, server, ask, status: async (...args) => (await ask(...args)).status }
}

async function recordOf(t, key, data) {
  const source = newCache(t)
  await source.put(key, data)
  return fs.readFileSync(bucketPath(source.dir, key))
}

t.test('it binds to loopback, and any other address needs tokens', async t => {
  const { cache, server, status } = await started(t)
  t.match(server.url, /^http:\/\/127\.0\.0\.1:\d+$/)
  await t.rejects(serve(cache, { host: '0.0.0.0' }), { code: 'EBADOPTION', message: /tokens/ })
  t.equal(await status('GET', '?list=', { headers: { host: 'rebound.example' } }), 403)
  for (const channels of [
    {},
    { a: { token: '' } },
    { a: { token: 'x', wrte: true } },
    { a: { token: 'x' }, b: { token: 'x' } },
  ])
    await t.rejects(serve(cache, { channels }), { code: 'EBADOPTION' })
})

t.test('ranges', async t => {
  const { cache, ask } = await started(t)
  for (const size of [100, 1_500_000]) {
    const data = bytes(size)
    await cache.put('k', data)
    for (const [range, start, end] of [
      ['0-9', 0, 10],
      ['90-', 90, size],
      ['-5', size - 5, size],
      ['95-99999999', 95, size],
    ]) {
      const { status, headers, body } = await ask('GET', blobName(data), { headers: { range: `bytes=${range}` } })
      t.same(
        [status, headers['content-range'], body.equals(data.subarray(start, end))],
        [206, `bytes ${start}-${end - 1}/${size}`, true],
      )
    }
    t.match(await ask('GET', blobName(data), { headers: { range: `bytes=${size}-` } }), {
      status: 416,
      headers: { 'content-range': `bytes */${size}` },
    })
    t.match(await ask('HEAD', blobName(data)), { status: 200, headers: { 'content-length': String(size) } })
  }
})

t.test('nothing outside content and index is reachable', async t => {
  const { cache, status } = await started(t)
  await cache.put('k', 'value')
  await cache.verify()
  fs.writeFileSync(path.join(cache.dir, 'content-v2', 'secret'), 'x')
  for (const name of [
    '',
    '_lastverified',
    'CACHEDIR.TAG',
    'content-v2/secret',
    'content-v2/../_lastverified',
    `${blobName('value')}/../../../../../_lastverified`,
    '%2e%2e/x',
    'tmp/x',
  ]) {
    t.same(
      [await status('GET', name), await status('PUT', name, { body: 'x' }), await status('DELETE', name)],
      [404, 404, 404],
      name,
    )
  }
  t.equal(await status('POST', blobName('value')), 405)
})

t.test('uploads are checked, and content waits safely for its record', async t => {
  const { cache, status } = await started(t)
  const [record, bucket] = [await recordOf(t, 'k', 'value'), bucketPath('.', 'k')]
  t.same([await status('PUT', blobName('value'), { body: 'wrong' }), blobsIn(cache.dir)], [400, []])
  t.equal(await status('PUT', bucket, { body: record }), 409)
  t.equal(await status('PUT', blobName('value'), { body: 'value' }), 204)
  await cache.prune()
  t.same(
    [await status('PUT', bucketPath('.', 'other'), { body: record }), await status('PUT', bucket, { body: 'junk' })],
    [400, 400],
  )
  t.same(
    [await status('PUT', bucket, { body: record }), await textOf(cache, 'k'), tempIn(cache.dir)],
    [204, 'value', []],
  )
  t.same([await status('DELETE', bucket), await status('GET', bucket), await cache.has('k')], [204, 404, false])
})

t.test('channels', async t => {
  const channels = {
    all: { token: 'reader' },
    team: { token: 'team', write: true, prefix: 'team/', maxUploadSize: '1kB' },
    drop: { token: 'drop', read: false, write: true },
  }
  const { cache, server, status } = await started(t, { channels })
  await cache.put('private', 'private')
  const [bucket, blob] = [bucketPath('.', 'private'), blobName('private')]
  t.same(
    await Promise.all([undefined, 'wrong', 'reader', 'team', 'drop'].map(token => status('GET', bucket, { token }))),
    [401, 401, 200, 404, 403],
  )
  t.equal(await status('GET', bucket, { headers: { authorization: `Basic ${btoa('anybody:reader')}` } }), 200)
  t.same(
    [
      await status('DELETE', bucket, { token: 'reader' }),
      await status('DELETE', blob, { token: 'team' }),
      await status('GET', '?list=', { token: 'team' }),
    ],
    [403, 403, 403],
  )
  await status('DELETE', bucket, { token: 'team' })
  t.equal(
    await status('PUT', blobName(bytes(2000)), {
      token: 'team',
      body: bytes(2000),
      headers: { 'transfer-encoding': 'chunked' },
    }),
    413,
  )

  const client = newCache(t, { remotes: [httpStore({ url: server.url, token: 'team' })] })
  await client.putMany([
    { key: 'team/a', data: 'a' },
    { key: 'private', data: 'overwritten' },
    { key: 'team/large', data: bytes(3_000_000) },
  ])
  const { failures } = await client.flush().catch(error => error)
  t.same(failures.map(({ key, error }) => `${key} ${error.status}`).sort(), ['private 403', 'team/large 413'])
  t.same([await keysOf(cache), await textOf(cache, 'private')], [['private', 'team/a'], 'private'])
  t.same(await keysOf(newCache(t, { remotes: [server.url.replace('//', '//team@')] }), { remote: true }), ['team/a'])
})

t.test('corrupt content is never served whole, and counts as missing until it is mended', async t => {
  const warnings = catchWarnings(t)
  const { cache, ask, status } = await started(t)
  for (const data of ['small', bytes(2_000_000)]) {
    flipBit((await cache.put('k', data)).path)
    t.not(
      await ask('GET', blobName(data)).then(
        ({ status }) => status,
        () => 'cut',
      ),
      200,
    )
    t.equal(await status('HEAD', blobName(data)), 404)
    await cache.put('k', data)
    t.equal(await status('GET', blobName(data)), 200)
  }
  t.match(warnings, [{ code: 'EINTEGRITY' }])
})

t.test('a client sends content again that the server collected in between', async t => {
  const { cache, server } = await started(t)
  await cache.put('garbage', 'value').then(() => cache.delete('garbage'))
  const store = httpStore({ url: server.url })
  const client = newCache(t, {
    remotes: [{ ...store, has: (...args) => store.has(...args).finally(() => cache.prune()) }],
  })
  await client.put('k', 'value').then(() => client.flush())
  t.equal(await textOf(cache, 'k'), 'value')
})
