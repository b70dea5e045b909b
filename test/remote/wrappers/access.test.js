const { Keyv } = require('keyv')
const t = require('tap')
const { encrypted, fileStore, gzip, keyvStore, prefixed, readOnly, writeOnly } = require('../../../dist/remote/stores')
const { conforms, namesIn, read, tempFolder } = require('../stores/helpers')

const OPTIONAL = ['getMany', 'hasMany', 'deleteMany', 'retain']
const value = Buffer.from('value')

/** Has every optional call, and needs its `this`. */
class FullStore {
  #store = keyvStore(new Keyv())
  closed = false
  get(...args) {
    return this.#store.get(...args)
  }
  put(...args) {
    return this.#store.put(...args)
  }
  has(...args) {
    return this.#store.has(...args)
  }
  delete(...args) {
    return this.#store.delete(...args)
  }
  list(...args) {
    return this.#store.list(...args)
  }
  retain(...args) {
    return this.#store.retain(...args)
  }
  getMany(names) {
    return Promise.all(names.map(name => this.get(name)))
  }
  hasMany(names) {
    return Promise.all(names.map(name => this.has(name)))
  }
  async deleteMany(names) {
    await Promise.all(names.map(name => this.delete(name)))
  }
  async close() {
    this.closed = true
  }
}

t.test('every wrapper has just the optional calls of its store, and closes it', async t => {
  for (const wrap of [
    readOnly,
    writeOnly,
    gzip,
    store => prefixed(store, 'a'),
    store => encrypted(store, 'k'.repeat(16)),
  ]) {
    const [full, plain] = [new FullStore(), fileStore(tempFolder(t))]
    t.same(
      OPTIONAL.filter(call => call in wrap(full)),
      OPTIONAL,
    )
    t.same(
      OPTIONAL.filter(call => call in wrap(plain)),
      [],
    )
    t.match(wrap(plain).label, plain.label)
    await wrap(full).close()
    t.ok(full.closed)
  }
})

t.test('readOnly', async t => {
  const inner = new FullStore()
  await inner.put('a', value)
  const store = readOnly(inner)
  for (const call of [
    () => store.put('a', value),
    () => store.delete('a'),
    () => store.deleteMany(['a']),
    () => store.retain('a'),
  ]) {
    await t.rejects(call(), { code: 'EREADONLY' })
  }
  t.same([await read(store, 'a'), await store.hasMany(['a', 'b']), await namesIn(store)], [value, [true, false], ['a']])
})

t.test('writeOnly', async t => {
  const inner = new FullStore()
  const store = writeOnly(inner)
  await store.put('a', value)
  t.same(await read(inner, 'a'), value)
  t.strictSame([await store.get('a'), await store.getMany(['a'])], [undefined, [undefined]])
  t.same([await store.has('a'), await store.retain('a')], [true, true])
  await t.rejects(namesIn(store), { code: 'ENOLIST' })
  await store.delete('a')
  t.equal(await inner.has('a'), false)
})

t.test('prefixed', async t => {
  const folder = tempFolder(t)
  await conforms(t, { open: () => prefixed(fileStore(folder), 'a/b'), largeSize: '200kB' })
  const inner = new FullStore()
  await prefixed(inner, 'team').put('a', value)
  await prefixed(inner, 'team-2/').put('b', value)
  t.same(await namesIn(prefixed(inner, '')), ['team-2/b', 'team/a'])
  t.same(await namesIn(prefixed(inner, 'team/')), ['a'])
  await t.rejects(prefixed(inner, 'team').get('../team-2/b'), { code: 'EUNSAFEPATH' })
  for (const prefix of ['..', '../a', '/a', 'a//']) t.throws(() => prefixed(inner, prefix), { code: 'EUNSAFEPATH' })
  t.throws(() => prefixed(inner), { code: 'EBADOPTION' })
})
