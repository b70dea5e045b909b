const t = require('tap')
const { textOf } = require('../../support/examples')
const { sharesThrough } = require('../../support/journey')
const { hasBackend } = require('../../support/servers/backends')
const { needs } = require('../../support/servers/require')
const vault = require('../../support/servers/vault')
const { conforms, namesIn } = require('../stores/helpers')
const { runRecipe } = require('./recipe')

t.test("Vault's recipe", needs(vault.available && hasBackend('keyv'), 'Vault'), async t => {
  const server = await vault.startVault()
  t.teardown(server.stop)
  Object.assign(process.env, server.env)
  const { adapter, open } = await runRecipe(t, 'vault')
  await t.rejects(open().get('a'), { message: /404.*no handler/ }, 'a missing engine is no miss')
  await t.rejects(namesIn(open()), { message: /404.*no handler/ }, 'nor an empty listing')

  await server.run(/`vault (secrets .*?)`/.exec(textOf('recipes/vault.js'))[1].split(' '))
  await t.test('conformance', t => conforms(t, { open, largeSize: '600kB' }))
  await adapter.clear()
  t.same(await adapter.keys(), [])
  await t.test('journey', t => sharesThrough(t, () => ({ options: { store: open() }, largeSize: 1_500_000 })))

  process.env.VAULT_TOKEN = 'wrong'
  await t.rejects(open().get('a'), { message: /403/ }, 'a refusal is no miss')
})
