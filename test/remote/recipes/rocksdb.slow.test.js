const t = require('tap')
const { hasBackend } = require('../../support/servers/backends')
const { needs } = require('../../support/servers/require')
const { conforms, tempFolder } = require('../stores/helpers')
const { runRecipe } = require('./recipe')

t.test("RocksDB's recipe", needs(hasBackend('rocksdb'), 'rocksdb'), async t => {
  const { adapter, open } = await runRecipe(t, 'rocksdb', tempFolder(t))
  t.teardown(adapter.disconnect)
  await conforms(t, { open, largeSize: '1.5MB' })
})
