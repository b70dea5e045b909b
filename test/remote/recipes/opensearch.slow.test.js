const t = require('tap')
const { sharesThrough } = require('../../support/journey')
const { times } = require('../../support/processes')
const { hasBackend } = require('../../support/servers/backends')
const opensearch = require('../../support/servers/opensearch')
const { needs } = require('../../support/servers/require')
const { conforms, namesIn } = require('../stores/helpers')
const { runRecipe } = require('./recipe')

const available = opensearch.available && hasBackend('keyv', '@opensearch-project/opensearch')

t.test("OpenSearch's recipe", needs(available, 'OpenSearch'), async t => {
  const { url, stop } = await opensearch.startOpenSearch()
  t.teardown(stop)
  process.env.OPENSEARCH_URL = url
  await runRecipe(t, 'opensearch')
  // The second run finds the index there.
  const { adapter, open } = await runRecipe(t, 'opensearch')
  await t.test('journey', t => sharesThrough(t, () => ({ options: { store: open() }, largeSize: 1_500_000 })))
  await t.test('conformance', t => conforms(t, { open, largeSize: '600kB' }))

  const body = times(2500, index => `{"index":{"_id":"many-${index}"}}\n{"value":""}\n`).join('')
  await fetch(`${url}/hashkeep/_bulk`, { method: 'POST', headers: { 'content-type': 'application/x-ndjson' }, body })
  t.equal((await adapter.keys()).filter(key => key.startsWith('many-')).length, 2500, 'a listing spans pages')

  await fetch(`${url}/hashkeep`, { method: 'DELETE' })
  await t.rejects(open().get('a'), { message: /index_not_found/ }, 'a missing index is no miss')
  await t.rejects(namesIn(open()), { message: /index_not_found/ }, 'nor an empty listing')
})
