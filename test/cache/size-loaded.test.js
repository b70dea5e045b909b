const fs = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { newCache } = require('../support/cache')
const { bytes, du, tempDir, writeFiles } = require('../support/files')
const { fakeClock } = require('../support/hooks')

const maxSize = 2e6
const store = (t, cache, share, seed) => cache.store(writeFiles(tempDir(t), { data: bytes(share * maxSize, seed) }))
const loads = async (t, cache, url) => (await cache.load(url, { dest: tempDir(t) })) !== undefined

async function putSmall(cache, count) {
  for (let index = 0; index < count; index++) await cache.put(`small${index}`, bytes(10_000, index))
  await cache.flush()
}

for (const share of [0.6, 0.9]) {
  t.test(`a loaded folder of ${share} of the limit outlasts the trims of another cache object`, async t => {
    const cache = newCache(t)
    const url = await store(t, cache, share, 'a')
    const folder = await cache.load(url)
    const other = hashkeep.openCache(cache.dir, { maxSize })
    await putSmall(other, 80)
    await other.close()
    t.ok(other.stats.evictions > 0)
    t.same([fs.existsSync(folder), await loads(t, cache, url)], [true, true])
    const uncounted = [folder, `${cache.dir}/tmp`, `${cache.dir}/hashkeep-v1/locks`]
    t.ok(uncounted.reduce((size, path) => size - du(path), du(cache.dir)) <= maxSize)
  })
}

t.test('of two folders that are loaded in turn, the older copy goes and both entries stay', async t => {
  const cache = newCache(t, { maxSize })
  const urls = [await store(t, cache, 0.4, 'a'), await store(t, cache, 0.4, 'b')]
  let previous
  for (const url of [...urls, ...urls]) {
    const folder = await cache.load(url)
    await putSmall(cache, 1)
    t.same([fs.existsSync(folder), previous !== undefined && fs.existsSync(previous)], [true, false])
    previous = folder
  }
  t.equal(cache.stats.evictions, 0)
})

t.test('prune takes older copies, then other entries, then what was loaded last', async t => {
  const cache = newCache(t)
  const [a, b] = [await store(t, cache, 0.3, 'a'), await store(t, cache, 0.3, 'b')]
  await cache.load(a)
  const folders = [await cache.load(b), await cache.load(a)]
  await cache.put('later', bytes(0.2 * maxSize))
  const prune = async share => {
    const preview = await cache.prune({ maxSize: share * maxSize, dryRun: true })
    const { removedEntries, sizeAfter } = await cache.prune({ maxSize: share * maxSize })
    t.equal(preview.removedEntries, removedEntries)
    t.ok(Math.abs(sizeAfter - du(cache.dir)) < 20_000, 'the report counts every copy that stays')
    return [removedEntries, ...folders.map(folder => fs.existsSync(folder))]
  }
  t.same(await prune(1), [0, false, true])
  t.same(await prune(0.4), [2, false, true])
  t.same(await prune(0.2), [1, false, false])
})

t.test('a day after its load, a folder is evicted in its turn', async t => {
  const cache = newCache(t, { maxSize })
  const folder = await cache.load(await store(t, cache, 0.8, 'a'))
  await cache.flush()
  fakeClock(t).advance(25 * 3600_000)
  await putSmall(cache, 40)
  t.notOk(fs.existsSync(folder))
})
