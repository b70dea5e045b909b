const t = require('tap')
const { fileStore, storeConformance } = require('../../../dist/remote/stores')
const { tempFolder, toArray } = require('./helpers')

const FLAWS = {
  'bytes and streams': store => ({
    get: async name => (await store.get(name)) && (async function* () {})(),
  }),
  'a body that fails': store => ({
    put: async (name, body, options) => store.delete(name).then(() => store.put(name, body, options)),
  }),
  'an aborted signal': store => ({ has: name => store.has(name) }),
  'list gives': store => ({ list: () => store.list('') }),
  'batch calls': store => ({
    hasMany: async names => (await Promise.all(names.map(name => store.has(name)))).sort(),
  }),
  'an object lives': () => ({ retain: async () => true }),
}

for (const [start, flawed] of Object.entries(FLAWS)) {
  t.test(`the check "${start}" finds a store's flaw`, async t => {
    const store = fileStore(tempFolder(t))
    const checks = storeConformance({ open: () => ({ ...store, ...flawed(store) }), largeSize: '200kB' })
    await t.rejects(checks.find(({ name }) => name.startsWith(start)).run(), { code: 'ERR_ASSERTION' })
  })
}

t.test('checks that pass leave nothing behind', async t => {
  const folder = tempFolder(t)
  for (const { run } of storeConformance({ open: () => fileStore(folder), largeSize: '200kB' })) await run()
  t.same(await toArray(fileStore(folder).list('')), [])
})

t.test('bad options', async t => {
  t.throws(() => storeConformance(), { code: 'EBADOPTION' })
  t.throws(() => storeConformance({ open() {}, canlist: false }), { code: 'EBADOPTION' })
})
