// A URL that `store` gave, in the calls that take a key.
const fs = require('node:fs')
const { Readable } = require('node:stream')
const t = require('tap')
const hashkeep = require('../../..')
const { keysOf, newCache, textOf } = require('../../support/cache')
const { command } = require('../../support/command')
const { describeFolder, flipBit, hex, tempDir, writeFiles } = require('../../support/files')
const { fakeClock } = require('../../support/hooks')

const HOUR = 3_600_000
const storeIn = (cache, options) => cache.store(Buffer.from('[1]'), { name: 'my list.json', ...options })
const lifeOf = async (cache, url) => ((await cache.info(url)).expires ?? Infinity) - Date.now()

t.test('every call takes the URL of a file', async t => {
  const whole = newCache(t, { validateKey: /^\w$/, memoize: true })
  for (const cache of [whole, whole.namespace('a').namespace('b')]) {
    const url = await storeIn(cache, { algorithm: 'md5' })
    const key = `md5://${hex('[1]', 'md5')}`
    const dest = `${tempDir(t)}/copy`
    t.match(await Promise.all([cache.info(url), cache.get(url), cache.copy(url, dest)]), [{ key }, { key }, { key }])
    t.equal(fs.readFileSync(dest, 'utf8'), '[1]')
    t.same(await cache.hasMany([url, 'x', key, `${key}/other label`]), [true, false, true, true])
    t.same(await cache.json().getMany([url, 'x']), [[1], undefined])
    t.equal(String((await cache.fetch(url, () => t.fail('loaded'))).data), '[1]')
    t.equal(await cache.touch([url, key], { ttl: '1h' }), 1)
    await cache.setMetadata(url, { a: 1 })
    t.same((await cache.updateMetadata(url, { b: 2 })).metadata, { a: 1, b: 2 })
    t.equal(await cache.put(url, 'other', { ifAbsent: true }), undefined)
    t.match(await cache.transaction(tx => tx.get(url)), { key })
    await t.rejects(
      cache.update(url, () => cache.update(url, () => undefined)),
      { code: 'EDEADLOCK' },
    )
    t.same(await keysOf(cache), [key])
    for (const remove of [
      () => cache.delete(url),
      () => cache.deleteMany([url, key, 'x']),
      () => cache.transaction(tx => tx.delete(url)),
    ]) {
      await storeIn(cache, { algorithm: 'md5' })
      await remove()
      t.same([await cache.has(url), await cache.load(url), await keysOf(cache)], [false, undefined, []])
    }
    await storeIn(cache, { algorithm: 'md5' })
    t.same(await Promise.all([cache.has(key), cache.delete(url), cache.load(url)]), [true, true, undefined], 'in order')
  }
})

t.test('the URL of a folder, also on another machine and in the command', async t => {
  const remote = `file:${tempDir(t)}`
  const machine = () => newCache(t, { remotes: [remote] })
  const [one, source] = [machine(), writeFiles(tempDir(t), { 'sub/file': 'text' })]
  const url = await one.store(source, { algorithm: 'sha256' })
  const key = url.split('.')[0]
  await one.putTree(key, source)
  await t.rejects(one.putTree(key, `${source}/sub`, { direct: true }), { code: 'EINTEGRITY' })
  t.equal(await one.delete(`${url}/sub/file`), false)
  await one.flush()
  for (const direct of [false, true]) {
    const dest = tempDir(t)
    t.ok(await machine().copyTree(url, dest, { direct }))
    t.same(describeFolder(dest), describeFolder(source))
  }
  const run = (...args) => command([...args, '--cache', tempDir(t), '--remote', remote])
  const dest = tempDir(t)
  t.match(await run('get', url, '--direct', '-o', dest), { code: 0 })
  t.same(describeFolder(dest), describeFolder(source))
  t.match(await run('rm', url), { code: 0 })
  t.equal(await machine().has(url), false)
})

t.test("a write under a stored URL's own key takes only its content", async t => {
  const cache = newCache(t)
  const url = await storeIn(cache, { algorithm: 'sha1' })
  const key = url.replace(/\/my.*/, '')
  for (const write of [
    text => cache.put(key, text, { ttl: '1h' }),
    text => cache.putFile(key, `${writeFiles(tempDir(t), { file: text })}/file`),
    text => cache.putMany([{ key, data: text }]),
    text => cache.json().put(key, JSON.parse(text)),
    text => cache.update(url, () => text),
    text => cache.fetch(url, () => Readable.from([text]), { force: true }),
    text => cache.transaction(tx => tx.put(key, text, { ttl: '1h' })),
  ]) {
    await t.rejects(write('[2]'), { code: 'EINTEGRITY', message: /hash URL of other content/ })
    await write('[1]')
    t.same([await textOf(cache, url), await lifeOf(cache, url)], ['[1]', Infinity])
  }
  flipBit(await cache.load(url))
  await cache.fetch(url, () => '[1]')
  t.equal(String(await cache.stream(url).concat()), '[1]', 'a fetch heals it')
  t.equal((await keysOf(cache)).length, 1)
})

t.test('a put under a labelled URL keeps derived data beside the stored content', async t => {
  const cache = newCache(t, { memoize: true })
  const url = await storeIn(cache)
  await cache.put(url, 'thumbnail')
  t.same([await textOf(cache, url), String(await cache.stream(url).concat())], ['thumbnail', '[1]'])
})

t.test('fetch and update keep derived data under a URL whose content is not a value of theirs', async t => {
  const remotes = [`file:${tempDir(t)}`]
  const source = writeFiles(tempDir(t), { 'rows.csv': 'a,b', 'list.json': '[1]' })
  const numbers = { '~standard': { validate: value => (typeof value === 'number' ? { value } : { issues: [] }) } }
  const one = newCache(t, { remotes })
  const urls = await Promise.all(['/rows.csv', '/list.json', ''].map(name => one.store(source + name)))
  await one.flush()
  for (const cache of [newCache(t, { remotes: [{ url: remotes[0], readOnly: true }] }), one]) {
    const counts = cache.json(numbers)
    for (const url of urls) {
      t.equal(await counts.fetch(url, () => 1), 1)
      t.equal(await counts.fetch(url, () => t.fail('loaded again')), 1)
      await counts.delete(url)
      for (const count of [1, 2]) t.equal(await counts.update(url, (old = 0) => old + 1), count)
      t.same([await counts.get(url), typeof (await cache.load(url))], [2, 'string'])
    }
  }
  const tree = await one.store(source, { name: 'other' })
  await one.fetch(tree, () => 'packed')
  t.same(
    [await textOf(one, tree), describeFolder(await one.load(tree, { dest: tempDir(t) }))],
    ['packed', describeFolder(source)],
  )
  t.same(await one.json().fetch(await storeIn(one), () => t.fail('loaded')), [1])
})

t.test("a program's own key that looks like a URL stays its own", async t => {
  const remotes = [`file:${tempDir(t)}`]
  const cache = newCache(t, { remotes })
  const key = `sha512://${hex('[1]')}`
  await cache.put(key, 'bare')
  await cache.put(`${key}/a`, 'a')
  t.same([await textOf(cache, key), await textOf(cache, `${key}/a`)], ['bare', 'a'])
  t.equal(await cache.get(`${key}/b`), undefined, 'other content does not answer to the URL')
  await storeIn(cache)
  await cache.put(`${key}/a`, 'changed')
  await cache.flush()
  for (const reader of [cache, newCache(t, { remotes })]) t.equal(await textOf(reader, `${key}/a`), 'changed')
  t.equal(await cache.delete(`${key}/a`), true)
  t.equal(await textOf(cache, key), '[1]')
})

t.test('storing again never shortens the life of a URL', async t => {
  fakeClock(t)
  const cache = newCache(t)
  const url = await storeIn(cache, { ttl: '2h' })
  await storeIn(cache, { ttl: '1h', metadata: 'new' })
  t.same([await lifeOf(cache, url), (await cache.info(url)).metadata], [2 * HOUR, 'new'])
  const caches = [1, 2, 5, 3, 1, 4].map(hours => hashkeep.openCache(cache.dir, { ttl: hours * HOUR }))
  await Promise.all(caches.map(each => storeIn(each).finally(() => each.close())))
  t.equal(await lifeOf(cache, url), 5 * HOUR)
  await storeIn(cache)
  t.match(await command(['store', '-', '--ttl', '1h', '--cache', cache.dir], { input: '[1]' }), { code: 0 })
  t.equal(await lifeOf(cache, url), Infinity)
  await cache.touch(url, { ttl: '1h' })
  t.equal(await lifeOf(cache, url), HOUR, 'a touch does')

  const [other, archive] = [newCache(t), `${tempDir(t)}/archive.tar`]
  await storeIn(other)
  await cache.export(archive)
  await other.import(archive)
  t.equal(await lifeOf(other, url), Infinity, 'nor does an import')
})

t.test('a delete reaches a remote that cannot be asked', async t => {
  const remote = `file:${tempDir(t)}`
  const one = newCache(t, { remotes: [remote] })
  const url = await storeIn(one)
  await one.flush()
  const blind = newCache(t, { remotes: [{ url: remote, writeOnly: true }] })
  t.equal(await blind.deleteMany([url, 'other']), 0)
  await blind.flush()
  t.equal(await newCache(t, { remotes: [remote] }).has(url), false)
})
