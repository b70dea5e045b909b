const fs = require('node:fs')
const v8 = require('node:v8')
const { gunzipSync } = require('node:zlib')
const t = require('tap')
const { all, newCache } = require('../support/cache')
const { z } = require('zod')

const [OLD, NEW] = ['an old key of 16 bytes', 'a new key of 16 bytes']

t.test('bytes in a value are refused, and what becomes null is warned of', async t => {
  const cache = newCache(t)
  const values = cache.json()
  for (const bytes of [Buffer.from('a'), Buffer.alloc(0), new Uint8Array(1), new Float64Array(1)]) {
    await t.rejects(values.put('k', { list: [bytes] }), { code: 'EBADDATA', message: /list\[0\] is a Buffer/ })
    await t.rejects(values.put('k', bytes), { code: 'EBADDATA' })
  }
  t.equal(await cache.has('k'), false)
  const warnings = t.capture(process, 'emitWarning')
  await values.put('k', [Buffer.from('a').toJSON(), null, new Date(0)])
  t.same(warnings(), [])
  await values.put('k', [NaN, NaN, new Date(NaN)], { metadata: Buffer.from('a') })
  t.same(
    warnings().map(({ args: [{ code }] }) => code),
    Array(3).fill('HASHKEEP_JSON'),
  )
})

t.test('every way to write compresses and encrypts, at any size', async t => {
  const cache = newCache(t).namespace('space')
  for (const options of [{ compress: true }, { encryptionKey: NEW }, { compress: true, encryptionKey: NEW }]) {
    const values = cache.json(undefined, options)
    // With its quotes, the second fills a segment exactly.
    for (const length of [600, 65_534, 300_000]) {
      const value = 'secret'.repeat(50_000).slice(0, length)
      await cache.deleteMany(['a', 'b', 'c', 'd'])
      await values.put('a', value)
      await values.putMany([{ key: 'b', data: value }])
      t.ok((await values.update('c', () => value)) === value && (await values.fetch('d', () => value)) === value)
      t.ok((await values.getMany(['a', 'b', 'c', 'd'])).every(found => found === value))
      for (const { path, size } of await all(cache.entries())) {
        const stored = fs.readFileSync(path)
        t.equal(size < length, Boolean(options.compress))
        if (options.encryptionKey) t.ok(stored.toString('latin1', 0, 4) === 'HKE1' && !stored.includes('secret'))
        else t.ok(JSON.parse(gunzipSync(stored)) === value)
      }
    }
  }
})

t.test('keys rotate, and a value under a wrong key, moved or planted is a miss', async t => {
  const cache = newCache(t)
  const [old, both, fresh] = [OLD, [NEW, OLD], NEW].map(encryptionKey => cache.json(undefined, { encryptionKey }))
  await old.put('k', 1)
  t.same([await both.get('k'), await fresh.get('k'), await cache.json().get('k')], [1, undefined, undefined])
  t.same([await fresh.has('k'), await fresh.info('k'), await all(fresh.entries())], [false, undefined, []])
  await both.update('k', count => count + 1)
  t.same([await old.get('k'), await fresh.get('k')], [undefined, 2])
  await cache.put('moved', (await cache.get('k')).data)
  await cache.put('planted', '3')
  await cache.put('empty', '')
  t.same(await fresh.hasMany(['moved', 'planted', 'empty']), [false, false, false])
  for (const options of [{ encryptionKey: 'short' }, { encryptionKey: null }, { encryptKey: NEW }, NEW])
    t.throws(() => cache.json(undefined, options), { code: 'EBADOPTION', message: /^(?!.*new key)/ })
  const warnings = t.capture(process, 'emitWarning')
  cache.json(undefined, { encryptionKey: undefined })
  t.match(warnings(), [{ args: [{ code: 'HASHKEEP_JSON', option: 'encryptionKey' }] }])
})

t.test('info, touch and entries', async t => {
  const cache = newCache(t)
  const values = cache.json()
  await cache.json(undefined, { compress: true }).put('a', { n: 1 }, { metadata: 'm' })
  await cache.put('text', 'not JSON')
  t.equal(await values.touch(['a', 'absent'], { ttl: '1h' }), 1)
  const entry = await cache.info('a')
  t.ok(entry.expires > Date.now())
  t.strictSame(await values.info('a'), entry)
  t.strictSame(await all(values.entries()), [{ ...entry, value: { n: 1 } }])
  t.strictSame(await all(values.entries({ select: ['value'] })), [{ value: { n: 1 } }])
  t.same(await all(values.entries({ prefix: 'b' })), [])
})

t.test('a serializer keeps what JSON would lose, in every call', async t => {
  const value = () => ({ date: new Date(5), map: new Map([[1n, new Set([NaN])]]), bytes: Buffer.from('abc') })
  const schema = z.looseObject({ date: z.date() })
  for (const options of [{}, { compress: true }, { encryptionKey: NEW }, { compress: true, encryptionKey: NEW }]) {
    const cache = newCache(t, { memoize: true, copy: false })
    const values = cache.json(schema, { ...options, serializer: v8 })
    await values.put('a', value())
    await values.putMany([{ key: 'b', data: value() }])
    t.strictSame([await values.fetch('c', value), await values.update('a', old => old)], [value(), value()])
    ;(await values.get('a')).bytes.fill(0)
    t.strictSame(await values.getMany(['a', 'b', 'c']), [value(), value(), value()])
    t.strictSame(await all(values.entries({ prefix: 'b', select: ['value'] })), [{ value: value() }])
    await t.rejects(values.put('a', { date: 'text' }), { code: 'ESCHEMA' })
    t.equal(await cache.json(undefined, options).has('a'), false)
  }
})

t.test('a value that was stored in another way is a miss', async t => {
  const cache = newCache(t)
  const asText = { serialize: String, deserialize: text => (text.startsWith('7') ? text : JSON.parse('{')) }
  const views = [undefined, v8, asText].map(serializer => cache.json(undefined, { serializer }))
  for (const writer of views) {
    await writer.put('k', '7\ud800')
    for (const reader of views) t.equal(await reader.get('k'), reader === writer ? '7\ud800' : undefined)
  }
  await views[2].put('k', 7)
  t.equal(await views[0].get('k'), undefined, 'even if the text is JSON')
  for (const value of [undefined, () => {}]) await t.rejects(views[1].put('k', value), { code: 'EBADDATA' })
  const late = cache.json(undefined, { serializer: { ...asText, serialize: async () => 'text' } })
  await t.rejects(late.put('k', 1), { code: 'EBADDATA' })
  for (const serializer of [null, JSON, v8.serialize])
    t.throws(() => cache.json(undefined, { serializer }), { code: 'EBADOPTION', option: 'serializer' })
})
