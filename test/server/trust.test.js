const { execFileSync } = require('node:child_process')
const { mkdirSync, readFileSync, readdirSync, rmSync, symlinkSync, writeFileSync } = require('node:fs')
const { request } = require('node:http')
const { dirname, join } = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { intercept } = require('../../dist/fs/io')
const { keysOf, newCache, textOf } = require('../support/cache')
const { bytes, flipBit, hex, tempDir } = require('../support/files')
const { times } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')

const CHANNELS = {
  ci: { token: 'ci', write: true },
  adder: { token: 'adder', write: true, overwrite: false },
  branch: { token: 'branch', write: true, scope: '../a b' },
  sibling: { token: 'sibling', scope: '../a b' },
  fork: { token: 'fork', write: true, scope: 'fork' },
  public: { anonymous: true },
}

async function start(t, cacheOptions, cache = newCache(t, cacheOptions)) {
  const server = await hashkeep.serve(cache, { channels: CHANNELS, onError: t.error })
  t.teardown(() => server.close())
  const ask = (as, method, path, body, headers) =>
    fetch(`${server.url}/${path}`, {
      method,
      body,
      headers: { ...(as && { authorization: `Bearer ${as}` }), ...headers },
    })
  const read = async (as, path) => ask(as, 'GET', path).then(answer => (answer.ok ? answer.text() : answer.status))
  const put = async (as, key, body, headers) => (await ask(as, 'PUT', `keys/${key}`, body, headers)).status
  const client = (as, options) => newCache(t, { remotes: [server.url.replace('//', `//${as}@`)], ...options })
  return { cache, server, ask, read, put, client }
}

const blobName = value => hex(value).replace(/^(..)(..)/, 'content-v2/sha512/$1/$2/')
const readers = (read, path) => Promise.all(['branch', 'sibling', 'ci', 'fork', undefined].map(as => read(as, path)))

t.test('a scope is read before the shared keys, and by nobody else', async t => {
  const bucket = tempDir(t)
  const { cache, server, ask, read, put, client } = await start(t, { remotes: [`file:${bucket}`] })
  await put('ci', 'k', 'shared')
  t.same(
    await readers(read, 'keys/k'),
    times(5, () => 'shared'),
  )
  const [listed, inBucket] = [await read('ci', '?list='), readdirSync(bucket, { recursive: true })]
  t.same(
    [await put('branch', 'k', 'first'), await put('branch', 'k', 'own'), await put('branch', 'new', 'own')],
    [200, 200, 200],
  )
  t.same(await readers(read, 'keys/k'), ['own', 'own', 'shared', 'shared', 'shared'])
  for (const path of ['keys/new', blobName('own')]) t.same(await readers(read, path), ['own', 'own', 404, 404, 404])
  await cache.flush()
  t.same([await read('ci', '?list='), readdirSync(bucket, { recursive: true })], [listed, inBucket])
  t.equal(await cache.get(`sha512://${hex('own')}`), undefined)
  t.equal((await read('sibling', '?list=index-v5/')).trim().split('\n').length, 2, 'a shadowed key is listed once')
  t.same([await textOf(client('sibling'), 'k'), await textOf(client('ci'), 'k')], ['own', 'shared'])

  for (const path of ['keys/k', 'keys/k', blobName('shared')])
    t.equal((await ask('branch', 'DELETE', path)).status, 204)
  t.same(
    await readers(read, 'keys/k'),
    times(5, () => 'shared'),
    'a delete reaches only the scope',
  )
  await server.close()
  t.equal(await (await start(t, {}, cache)).read('branch', 'keys/new'), 'own', 'it outlasts the server')
})

t.test("hashkeep's own clients keep trees and hash URLs in their scope", FULL_ONLY, async t => {
  const { read, client } = await start(t)
  const [folder, ci, branch] = [tempDir(t), client('ci'), client('branch')]
  writeFileSync(join(folder, 'a'), 'common')
  await ci.putTree('base', folder).then(() => ci.flush())
  const listed = await read('ci', '?list=')
  await branch.putTree('same content', folder, { direct: true })
  writeFileSync(join(folder, 'b'), 'secret')
  await branch.putTree('tree', folder)
  const url = await branch.store(Buffer.from('stored'))
  await branch.flush()
  const sibling = client('sibling')
  for (const [key, file, text] of [
    ['base', 'a', 'common'],
    ['same content', 'a', 'common'],
    ['tree', 'b', 'secret'],
  ]) {
    const dest = join(tempDir(t), 'out')
    await sibling.copyTree(key, dest)
    t.equal(readFileSync(join(dest, file), 'utf8'), text)
  }
  t.same([await textOf(sibling, url), await client('ci').get(url)], ['stored', undefined])
  t.same([await keysOf(client('fork'), { remote: true }), await read('ci', '?list=')], [['base'], listed])
  const names = (await read('branch', '?list=packs-v1/'))
    .trim()
    .split('\n')
    .map(line => JSON.parse(line).name)
  const own = names.filter(name => !listed.includes(name))
  t.equal(own.length, 2)
  for (const name of [...own, blobName('secret')]) t.equal(await read('ci', name), 404)
})

t.test('scoped entries are evicted first', FULL_ONLY, async t => {
  const { cache, ask, put } = await start(t, { maxSize: '4MB' })
  const has = async (as, key) => (await ask(as, 'HEAD', `keys/${key}`)).ok
  const fill = async (as, prefix, count) => {
    for (let n = 0; n < count; n++) await put(as, prefix + n, Buffer.alloc(400_000, prefix + n))
    // The eviction is queued once the last request has ended, which is before the next is answered.
    await has(as, 'none').then(() => cache.flush())
    return (await Promise.all(times(count, n => has(as, prefix + n)))).filter(Boolean).length
  }
  t.equal(await fill('ci', 'old', 4), 4)
  await put('fork', 'small', 'v')
  const kept = await fill('branch', 'flood', 14)
  t.ok(kept >= 1 && kept <= 5, `${kept} fit beside the shared entries`)
  t.same(await Promise.all([has('branch', 'flood13'), has('fork', 'small')]), [true, true])
  t.same(
    await keysOf(cache),
    times(4, n => `old${n}`),
  )
  t.ok((await fill('ci', 'new', 10)) < 10)
  t.same(await Promise.all([has('branch', 'flood13'), has('fork', 'small')]), [false, false])
})

t.test('prune takes scoped entries before shared ones', async t => {
  const { cache, read, put } = await start(t)
  await put('ci', 'old', Buffer.alloc(500_000, 'a'))
  await put('branch', 'new', Buffer.alloc(500_000, 'b'))
  t.match(await cache.prune({ maxSize: '2MB' }), { removedEntries: 0, keptEntries: 2 })
  t.match(await cache.prune({ maxSize: '800KB' }), { removedBy: { maxSize: 1 }, keptEntries: 1 })
  t.same([await read('branch', 'keys/new'), await keysOf(cache)], [404, ['old']])
})

const withReserve = reserve => ({ ...CHANNELS, branch: { ...CHANNELS.branch, reserve } })

t.test('a scope keeps its reserve on a full server, within maxSize', FULL_ONLY, async t => {
  const { cache, server, ask, put } = await start(t, { maxSize: '4MB' })
  server.setChannels(withReserve('1.5MB'))
  const count = async (as, prefix, length) => {
    await ask(as, 'HEAD', 'keys/none').then(() => cache.flush())
    await cache.flush()
    return (await Promise.all(times(length, n => ask(as, 'HEAD', `keys/${prefix}${n}`)))).filter(({ ok }) => ok).length
  }
  const fill = async (as, prefix, length) => {
    for (let n = 0; n < length; n++) await put(as, prefix + n, Buffer.alloc(400_000, prefix + n))
    return count(as, prefix, length)
  }
  t.equal(await fill('ci', 'old', 8), 8, 'an empty reserve is lent')
  t.equal(await fill('branch', 'fresh', 3), 3)
  t.ok((await count('ci', 'old', 8)) <= 6, 'the shared entries made way')
  t.ok((await fill('ci', 'new', 12)) <= 6)
  t.equal(await count('branch', 'fresh', 3), 3)
  const shared = await keysOf(cache)
  t.ok((await fill('branch', 'flood', 12)) >= 3)
  t.ok((await keysOf(cache)).length >= Math.min(shared.length, 4), 'a flood takes no more than the reserve')
})

t.test('prune keeps to a reserve while a channel has it, and the limit allows it', async t => {
  const { cache, server, ask, put } = await start(t)
  const other = hashkeep.openCache(cache.dir)
  t.teardown(() => other.close())
  for (const [reserve, maxSize, expected] of [
    ['1MB', '800KB', [false, true]],
    ['1MB', '100KB', [false, false]],
    [undefined, '800KB', [true, false]],
  ]) {
    server.setChannels(withReserve(reserve))
    await put('ci', 'shared', Buffer.alloc(500_000, 'a'))
    await put('branch', 'scoped', Buffer.alloc(500_000, 'b'))
    await cache.flush()
    await other.prune({ maxSize })
    const answers = await Promise.all(['shared', 'scoped'].map(key => ask('branch', 'HEAD', `keys/${key}`)))
    t.same(
      answers.map(({ ok }) => ok),
      expected,
    )
  }
})

const ODD_RESERVES = {
  unreadable(file) {
    writeFileSync(file, 'scope 1\n')
    intercept((name, [path], proceed) => {
      if (name === 'open' && path === file) throw Object.assign(new Error('denied'), { code: 'EACCES' })
      return proceed()
    })
  },
  'a folder': file => mkdirSync(file),
  empty: file => writeFileSync(file, ''),
  'cut short': file => writeFileSync(file, `${'0'.repeat(32)} 10`),
  garbled: file => writeFileSync(file, 'not a reserve\n'),
  ...(process.platform !== 'win32' && {
    'a pipe': file => execFileSync('mkfifo', [file]),
    'a link to itself': file => symlinkSync(file, file),
  }),
}

for (const [odd, spoil] of Object.entries(ODD_RESERVES)) {
  t.test(`prune reports a reserves file that is ${odd}, and takes nothing that a reserve could keep`, async t => {
    const { cache, server, put } = await start(t)
    server.setChannels(withReserve('1MB'))
    await put('branch', 'scoped', Buffer.alloc(500_000, 'a'))
    await put('fork', 'too large for any reserve', Buffer.alloc(900_000, 'b'))
    await server.close()
    for (const key of ['one', 'other']) await cache.put(key, Buffer.alloc(500_000, key))
    const file = join(cache.dir, 'hashkeep-v1', 'scopes', 'reserves')
    rmSync(file)
    t.teardown(() => intercept(undefined))
    spoil(file)

    const { failures, removedBy } = await cache.prune({ maxSize: '800KB' })
    t.same(
      failures.map(({ path, code }) => [path, code]),
      [[file, odd === 'unreadable' ? 'EACCES' : 'EBADDATA']],
    )
    t.same([removedBy.maxSize, (await keysOf(cache)).length], [2, 1], 'the shared entries still fit the limit')
    const scopes = readdirSync(dirname(file)).filter(name => name !== 'reserves')
    const listings = await Promise.all(scopes.map(name => hashkeep.ls(join(dirname(file), name))))
    t.same(listings.flatMap(Object.keys), ['scoped'])
  })
}

t.test('a reserve needs a scope, and must fit', async t => {
  const { cache, server, put } = await start(t, { maxSize: '4MB' })
  const half = scope => ({ token: scope, scope, reserve: '2MB' })
  for (const channels of [{ a: { token: 'a', reserve: '1MB' } }, withReserve('much'), { a: half('a'), b: half('b') }]) {
    await t.rejects(hashkeep.serve(cache, { channels }), { code: 'EBADOPTION' })
    t.throws(() => server.setChannels(channels), { code: 'EBADOPTION' })
  }
  t.equal(await put('ci', 'k', 'v'), 200, 'the old channels stay')
  t.doesNotThrow(() => server.setChannels({ a: half('a'), b: { ...half('a'), token: 'b' } }), 'one scope counts once')
})

t.test('equal bytes succeed without overwrite, and repair', async t => {
  const { cache, server, read, put } = await start(t)
  const other = hashkeep.openCache(cache.dir, { algorithm: 'sha256' })
  t.teardown(() => other.close())
  for (const [key, writer] of Object.entries({ same: cache, other })) {
    const value = `the value of ${key}`
    flipBit((await writer.put(key, value, { metadata: 'kept' })).path)
    t.same([await put('adder', key, value.toUpperCase()), await put('adder', key, value)], [409, 200])
    t.same([await read('ci', `keys/${key}`), (await cache.info(key)).metadata], [value, 'kept'])
  }
  const headers = { authorization: 'Bearer adder', 'content-length': 1 }
  const unsent = request(`${server.url}/keys/same`, { method: 'PUT', headers }).on('error', () => {})
  const answer = await new Promise(resolve => unsent.on('response', resolve).flushHeaders())
  unsent.destroy()
  t.equal(answer.statusCode, 409, 'another size is refused before the body')
})

t.test('conditions hold on a put', async t => {
  const { cache, ask, read, put } = await start(t)
  const absent = { 'if-none-match': '*' }
  const tagged = value => ({ 'if-match': `"x", "sha512-${hex(value)}"` })
  t.equal(await put('ci', 'k', 'v', { 'if-match': '*' }), 412)
  for (const condition of [() => absent, tagged]) {
    const headers = condition(await read('ci', 'keys/k'))
    const values = times(6, n => bytes(8).toString('hex') + condition.name + n)
    const raced = await Promise.all(values.map(value => put('ci', 'k', value, headers)))
    t.same([raced.toSorted(), await read('ci', 'keys/k')], [[200, ...times(5, () => 412)], values[raced.indexOf(200)]])
  }
  await put('ci', 'k', 'v')
  t.same(
    [
      await put('ci', 'k', 'w', { 'if-match': `W/"sha512-${hex('v')}"` }),
      (await ask('ci', 'DELETE', 'keys/k', undefined, tagged('w'))).status,
      await put('branch', 'k', 'w', absent),
      await put('branch', 'k', 'w', tagged('v')),
      await put('branch', 'k', 'x', tagged('v')),
    ],
    [412, 412, 412, 200, 412],
  )
  flipBit((await cache.info('k')).path)
  t.same([await put('ci', 'k', 'sound', absent), await read('ci', 'keys/k')], [200, 'sound'])
})

t.test("the server's ttl and maxTtl apply to clients' records", async t => {
  const { client, cache } = await start(t, { ttl: '1h', maxTtl: '2h' })
  const hoursOf = ({ expires }) => Math.round((expires - Date.now()) / 360_000) / 10
  for (const as of ['branch', 'ci']) {
    const writer = client(as)
    for (const ttl of [undefined, '30m', '30d']) await writer.put(`${ttl}`, as, { ttl })
    await writer.flush()
    const reader = as === 'ci' ? cache : client(as)
    t.same(await Promise.all(['undefined', '30m', '30d'].map(key => reader.info(key).then(hoursOf))), [1, 0.5, 2])
  }
})

t.test('an anonymous channel only reads', async t => {
  const { cache, ask, read, put } = await start(t)
  await put('ci', 'k', 'v')
  t.same(
    [
      await read(undefined, 'keys/k'),
      (await ask(undefined, 'GET', 'keys/k', undefined, { authorization: 'Bearer ' })).status,
      await read('wrong', 'keys/k'),
      await read(undefined, 'metrics'),
      await put(undefined, 'k', 'w'),
      (await ask(undefined, 'PUT', blobName('w'), 'w')).status,
      (await ask(undefined, 'DELETE', 'keys/k')).status,
    ],
    ['v', 200, 401, 401, 403, 403, 403],
  )
  const anonymous = true
  for (const channels of [
    { a: { anonymous, write: true } },
    { a: { anonymous, token: 'a' } },
    { a: { anonymous }, b: { anonymous } },
    { a: {} },
    ...['', null, 1].map(scope => ({ a: { token: 'a', scope } })),
  ])
    await t.rejects(hashkeep.serve(cache, { channels }), { code: 'EBADOPTION' })
})
