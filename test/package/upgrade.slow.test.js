// What was written for an earlier release, or stored by one, works with this version, and both can share a remote.
const path = require('node:path')
const t = require('tap')
const ours = require('../..')
const { keysOf, textOf } = require('../support/cache')
const { examplesIn, runExample } = require('../support/examples')
const { bytes, describeFolder, tempDir, writeFiles } = require('../support/files')
const { times } = require('../support/processes')
const { needsHosts } = require('../support/hosts')
const { VERSIONS, available, builtRelease, pagesOf } = require('../support/release')
const { needs } = require('../support/servers/require')

const withRelease = needs(available, 'the commit of an earlier release', 'is not in this clone')
const SEALED = { compress: true, encryptionKey: 'a key for both versions' }

const folderFor = (t, name) =>
  writeFiles(tempDir(t), {
    large: bytes(700_000, name),
    ...Object.fromEntries(times(20, at => [`in/${at}`, name + at])),
  })

/** Stores one entry of each kind under keys that start with `name`. Gives a check that a cache has them all. */
async function storeEachKind(t, cache, name) {
  const [folder, large] = [folderFor(t, name), bytes(1_500_000, name)]
  await cache.put(`${name}/text`, 'é', { metadata: { by: name }, ttl: '1h' })
  await cache.put(`${name}/large`, large)
  await cache.json().put(`${name}/json`, { by: name })
  await cache.fetch(`${name}/loaded`, () => new Response('loaded', { headers: { etag: '"1"' } }), { ttl: '1h' })
  await cache.putTree(`${name}/tree`, folder)
  await cache.put(`${name}/removed`, 'gone')
  await cache.delete(`${name}/removed`)
  await cache.flush()
  const { expires } = await cache.info(`${name}/text`)
  return async (reader, how) => {
    const dest = tempDir(t)
    t.match(await reader.get(`${name}/text`), { data: Buffer.from('é'), metadata: { by: name }, expires }, how)
    t.ok((await reader.get(`${name}/large`)).data.equals(large), how)
    t.same(await reader.json().get(`${name}/json`), { by: name }, how)
    t.same(
      [await textOf(reader, `${name}/loaded`), await textOf(reader, `${name}/removed`)],
      ['loaded', undefined],
      how,
    )
    await reader.copyTree(`${name}/tree`, dest)
    t.same(describeFolder(dest), describeFolder(folder), how)
  }
}

function open(t, lib, options, dir = tempDir(t)) {
  const cache = lib.openCache(dir, options)
  t.teardown(() => cache.close())
  return cache
}

async function servedBy(t, lib) {
  const server = await lib.serve(open(t, lib))
  t.teardown(() => server.close())
  return { url: server.url }
}

for (const version of VERSIONS) {
  t.test(`the examples in the docs of ${version} still run`, withRelease, async t => {
    const examples = pagesOf(version).flatMap(page => examplesIn(page))
    t.ok(examples.length > 15)
    for (const example of examples)
      await t.test(example.title, { ...(example.usesHosts && needsHosts()) }, t => t.resolves(runExample(t, example)))
  })

  t.test(`a folder and an archive pass between ${version} and this version`, withRelease, async t => {
    const old = require(builtRelease(version))
    for (const [from, to] of [
      [old, ours],
      [ours, old],
    ]) {
      const written = open(t, from)
      const check = await storeEachKind(t, written, 'a')
      const archive = path.join(tempDir(t), 'cache.tgz')
      await written.export(archive)
      const [opened, imported] = [open(t, to, {}, written.dir), open(t, to)]
      t.match(await opened.verify(), { badContentCount: 0, missingContent: 0, totalEntries: 5 })
      await check(opened, 'the folder')
      await imported.import(archive)
      await check(imported, 'the archive')
    }
  })

  t.test(`what a remote has missed outlasts a clean-up by ${version}, and reaches it`, withRelease, async t => {
    const old = require(builtRelease(version))
    for (const lib of [old, ours]) {
      const [shared, dir] = [open(t, lib), tempDir(t)]
      const first = await lib.serve(shared)
      const options = { remotes: [{ url: first.url, retries: 0 }] }
      await shared.put('deleted', 'value')
      await first.close()
      const cache = ours.openCache(dir, options)
      await Promise.all([cache.put('put', 'value'), cache.delete('deleted')])
      await t.rejects(cache.close(), { code: 'EUPLOAD' })
      await old.verify(dir).then(() => old.prune(dir))
      const server = await lib.serve(shared, { port: Number(new URL(first.url).port) })
      t.teardown(() => server.close())
      await open(t, ours, options, dir).flush()
      const reader = open(t, old, options)
      t.same([(await reader.pull()).failures, await keysOf(reader)], [[], ['put']])
    }
  })

  // As the page on upgrading says.
  const packs = version === '1.0.0' ? { packs: false } : {}
  const remotes = {
    'a folder': async t => [{ url: `file:${tempDir(t)}` }, packs],
    'an encrypted folder': async t => [{ url: `file:${tempDir(t)}`, ...SEALED }, packs],
    "this version's server": async t => [await servedBy(t, ours)],
    'its own server': async t => [await servedBy(t, require(builtRelease(version)))],
  }
  for (const [kind, make] of Object.entries(remotes)) {
    t.test(`${version} and this version share ${kind} as a remote`, withRelease, async t => {
      const [remote, newOptions] = await make(t)
      const machines = {
        old: () => open(t, require(builtRelease(version)), { remotes: [remote] }),
        new: () => open(t, ours, { remotes: [{ ...remote, ...newOptions }] }),
      }
      const checks = await Promise.all(Object.entries(machines).map(([name, start]) => storeEachKind(t, start(), name)))
      for (const [pruner, startPruner] of Object.entries(machines)) {
        await startPruner().pruneRemotes({ grace: 0 })
        for (const [reader, start] of Object.entries(machines)) {
          for (const check of checks) await check(start(), `${reader} reads after ${pruner} has pruned`)
          const mirror = start()
          t.match(await mirror.pull(), { failures: [] })
          t.equal((await keysOf(mirror)).length, 10)
        }
      }
    })
  }
}
