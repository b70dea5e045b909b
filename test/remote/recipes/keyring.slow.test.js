const t = require('tap')
const { storeConformance } = require('hashkeep/stores')
const { sharesThrough } = require('../../support/journey')
const { hasBackend } = require('../../support/servers/backends')
const keyring = require('../../support/servers/keyring')
const { needs } = require('../../support/servers/require')
const { runRecipe } = require('./recipe')

// These two checks write megabytes whatever `largeSize` is, which would take thousands of processes.
const TOO_LARGE = /^(bytes and streams of any size|an object lives until it expires)/

t.test("the keyring's recipe", needs(keyring.available && hasBackend('keyv'), 'GNOME Keyring'), async t => {
  const { env, stop } = await keyring.startKeyring()
  t.teardown(stop)
  Object.assign(process.env, env)
  const { adapter, open } = await runRecipe(t, 'keyring')
  await t.rejects(adapter.set('long', 'x'.repeat(8192)), { message: /chunkSize/ })
  await adapter.set('long', 'x'.repeat(8191))
  t.equal((await adapter.get('long')).length, 8191, 'the longest value that is accepted stays whole')

  for (const { name, run } of storeConformance({ open, largeSize: '7 KiB' }))
    if (!TOO_LARGE.test(name)) await t.resolves(run(), name)
  await adapter.clear()
  t.same(await adapter.keys(), [])
  await t.test('journey', t =>
    sharesThrough(t, () => ({ options: { store: open() }, largeSize: 12_000, batchSize: 1 })),
  )

  process.env.DBUS_SESSION_BUS_ADDRESS = `unix:path=${env.HOME}/missing`
  await t.rejects(open().get('a'), { message: /secret-tool: / }, 'a missing bus is no miss')
})
