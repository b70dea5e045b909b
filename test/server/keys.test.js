const t = require('tap')
const hashkeep = require('../..')
const { keysOf, newCache, textOf } = require('../support/cache')
const { bytes, flipBit, hex, sri, tempDir } = require('../support/files')
const { times } = require('../support/processes')

async function start(t, options, cacheOptions) {
  const cache = newCache(t, cacheOptions)
  const server = await hashkeep.serve(cache, { onError() {}, ...options })
  t.teardown(() => server.close())
  const ask = (method, path, { as, body, ...headers } = {}) =>
    fetch(`${server.url}/${path}`, {
      method,
      body,
      headers: { ...(as && { authorization: `Bearer ${as}` }), ...headers },
    })
  const status = async (...args) => (await ask(...args)).status
  const client = as => newCache(t, { remotes: [server.url.replace('//', `//${as}@`)] }).on('remoteError', () => {})
  return { cache, ask, status, client }
}

const channelsOf = settings =>
  Object.fromEntries(Object.entries(settings).map(([name, more]) => [name, { token: name, write: true, ...more }]))

t.test('a key is an ordinary entry, with ranges, tags and its own headers', async t => {
  const { cache, ask, status } = await start(t)
  const body = bytes(1_000_000)
  const sent = { 'content-type': 'text/html', 'x-artifact-tag': 'a b' }
  t.equal(await status('PUT', 'keys/a/%C3%A9%20%25?slug=x', { body, ...sent, 'x-other': 'dropped' }), 200)
  t.match(await cache.info('a/é %'), { integrity: sri(body), metadata: { headers: sent } })
  const path = 'keys/a/%C3%A9%20%25'
  const answer = await ask('GET', `${path}?other`)
  const { etag, ...headers } = Object.fromEntries(answer.headers)
  t.match(headers, {
    ...sent,
    'content-security-policy': /^sandbox/,
    'x-content-type-options': 'nosniff',
    'x-other': undefined,
  })
  t.equal(sri(Buffer.from(await answer.arrayBuffer())), sri(body))
  t.equal((await ask('HEAD', path)).headers.get('content-length'), '1000000')
  t.same(
    Buffer.from(await (await ask('GET', path, { range: 'bytes=5-8', 'if-range': etag })).arrayBuffer()),
    body.subarray(5, 9),
  )
  t.same(
    [
      await status('GET', path, { 'if-none-match': etag }),
      await status('HEAD', path, { range: 'bytes=5-8', 'if-range': '"older"' }),
      await status('PUT', path, { body: 'x', 'content-range': 'bytes 0-0/9' }),
      await status('GET', 'keys/%ff'),
      await status('PUT', 'keys/empty', { body: '' }),
      await status('DELETE', path),
      await status('GET', path),
    ],
    [304, 200, 400, 400, 200, 204, 404],
  )
  await cache.put('odd', 'value', { metadata: { headers: { 'content-type': 'a\r\nb: c', location: '/x' } } })
  t.match(Object.fromEntries((await ask('GET', 'keys/odd')).headers), {
    'content-type': 'application/octet-stream',
    location: undefined,
  })
})

t.test('a damaged value never arrives whole, and then is a miss', async t => {
  const { cache, ask, status } = await start(t)
  flipBit((await cache.put('k', bytes(2_000_000))).path)
  await t.rejects(ask('GET', 'keys/k').then(answer => answer.arrayBuffer()))
  t.equal(await status('GET', 'keys/k'), 404)
})

t.test('channels apply', async t => {
  const channels = channelsOf({ team: { prefix: 'team/', maxUploadSize: 10 }, reader: { write: false } })
  const { cache, status } = await start(t, { channels })
  await cache.put('other', 'value')
  t.same(
    [
      await status('GET', 'keys/other'),
      await status('GET', 'keys/other', { as: 'team' }),
      await status('PUT', 'keys/other', { as: 'team', body: 'x' }),
      await status('DELETE', 'keys/other', { as: 'team' }),
      await status('PUT', 'keys/team/a', { as: 'team', body: 'x'.repeat(11) }),
      await status('PUT', 'keys/team/a', { as: 'reader', body: 'x' }),
      await status('PUT', 'keys/team/a', { as: 'team', body: 'x' }),
    ],
    [401, 404, 403, 403, 413, 403, 200],
  )
})

t.test('without overwrite, a channel changes no value by any route', async t => {
  const { cache, status, client } = await start(t, { channels: channelsOf({ branch: { overwrite: false } }) })
  const as = 'branch'
  const raced = await Promise.all(times(8, index => status('PUT', 'keys/k', { as, body: `${index}` })))
  t.same([raced.toSorted(), await textOf(cache, 'k')], [[200, ...times(7, () => 409)], `${raced.indexOf(200)}`])
  const value = await textOf(cache, 'k')
  const digest = hex(value)
  t.equal(await status('DELETE', 'keys/k', { as }), 409)
  t.equal(
    await status('DELETE', `content-v2/sha512/${digest.slice(0, 2)}/${digest.slice(2, 4)}/${digest.slice(4)}`, { as }),
    403,
  )
  const machine = client(as)
  await machine.put('k', value).then(() => t.resolves(machine.flush(), 'the same value again is no conflict'))
  for (const change of [() => machine.put('k', 'poison'), () => machine.delete('k')])
    await change().then(() => t.rejects(machine.flush(), { cause: { status: 409 } }))
  t.equal(await textOf(cache, 'k'), value)
})

t.test('permissions hold on every route and listing', async t => {
  const channels = channelsOf({ owner: {}, reader: {}, writer: {}, stranger: {} })
  const { cache, ask, status, client } = await start(t, { channels, permissions: true })
  const granted = { read: ['reader'], write: ['writer'] }
  const stored = async () => (await cache.info('k')).metadata.permissions
  await status('PUT', 'keys/k', { as: 'owner', body: 'v', 'hashkeep-permissions': JSON.stringify(granted) })
  await status('PUT', 'keys/private', { as: 'owner', body: 'p' })
  await cache.put('open', 'o')
  const expected = { ...granted, owned: ['owner'] }
  t.same(await stored(), expected)

  for (const [as, keys] of Object.entries({
    owner: ['k', 'open', 'private'],
    reader: ['k', 'open'],
    writer: ['open'],
    stranger: ['open'],
  })) {
    const [machine, answer] = [client(as), await ask('GET', 'keys/k', { as })]
    t.same(await keysOf(machine, { remote: true }), keys, as)
    t.same([answer.ok, await machine.has('k')], [keys.includes('k'), keys.includes('k')])
    const seen = [
      (await machine.get('k'))?.metadata.permissions,
      JSON.parse(answer.headers.get('hashkeep-permissions')) ?? undefined,
    ]
    t.same(seen, as === 'owner' ? [expected, expected] : [undefined, undefined])
    t.equal(await status('GET', '?list=content-v2/', { as }), 403)
  }

  const seizing = { body: 'x', 'hashkeep-permissions': '{"owned":["writer"]}' }
  t.same(
    [
      await status('PUT', 'keys/k', { as: 'reader', body: 'x' }),
      await status('DELETE', 'keys/k', { as: 'stranger' }),
      await status('PUT', 'keys/k', { as: 'writer', ...seizing }),
      await status('PUT', 'keys/open', { as: 'writer', ...seizing }),
      await status('PUT', 'keys/k', { as: 'owner', body: 'x', 'hashkeep-permissions': '{"read":"all"}' }),
      await status('DELETE', 'keys/k', { as: 'writer' }),
      await status('PUT', 'keys/k', { as: 'writer', body: 'again' }),
    ],
    [403, 403, 403, 403, 400, 204, 200],
  )
  t.same(await stored(), expected, 'a writer cannot take it over')

  const [stranger, owner] = [client('stranger'), client('owner')]
  await stranger.put('k', 'x').then(() => t.rejects(stranger.flush(), { cause: { status: 403 } }))
  await owner.put('k', 'x', { metadata: { permissions: { owned: ['reader'] } } }).then(() => owner.flush())
  t.same(await stored(), { owned: ['reader'] })
  await t.rejects(hashkeep.serve(cache, { permissions: true }), { code: 'EBADOPTION' })
})

t.test('two servers in front of one store', async t => {
  const remotes = [`file:${tempDir(t)}`]
  const channels = channelsOf({ ci: {}, branch: { overwrite: false } })
  const [a, b] = [await start(t, { channels }, { remotes }), await start(t, { channels }, { remotes })]
  for (const key of ['k', 'other', 'third'])
    await a.status('PUT', `keys/${key}`, { as: 'ci', body: key, 'content-type': 'a/b' })
  const answer = await b.ask('GET', 'keys/k', { as: 'ci' })
  t.same([await answer.text(), answer.headers.get('content-type')], ['k', 'a/b'])
  t.equal(await b.status('PUT', 'keys/other', { as: 'branch', body: 'x' }), 409)
  t.equal(await textOf(b.client('ci'), 'third'), 'third')
})

t.test('health needs no token, and metrics do', async t => {
  const { ask, status, cache } = await start(t, { channels: channelsOf({ ci: {} }) }, { maxSize: '1MB' })
  await status('PUT', 'keys/secret', { as: 'ci', body: 'value' })
  for (const key of ['secret', 'absent']) await status('GET', `keys/${key}`, { as: 'ci' })
  t.same([await status('GET', 'healthz'), await status('GET', 'metrics')], [200, 401])
  const lines = (await (await ask('GET', 'metrics', { as: 'ci' })).text()).trimEnd().split('\n')
  t.same(
    lines.filter(line => !/^(# (HELP|TYPE) .+|hashkeep_\w+(\{.*\})? [\d.e-]+)$/.test(line) || line.includes('secret')),
    [],
  )
  for (const line of [
    'hits_total 1',
    'misses_total 1',
    'requests_total{method="PUT",status="200"} 1',
    'max_size_bytes 1000000',
  ])
    t.ok(lines.includes(`hashkeep_${line}`), line)
  await cache.close()
  t.equal(await status('GET', 'healthz'), 503)
})
