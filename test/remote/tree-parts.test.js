// Reading a part of a tree that only a remote has.
const { randomBytes } = require('node:crypto')
const fs = require('node:fs')
const t = require('tap')
const { eventsOf, keysOf, newCache } = require('../support/cache')
const { command } = require('../support/command')
const { describeFolder, filesIn, flipBit, tempDir, writeFiles } = require('../support/files')
const { sample } = require('../support/quick')

// Two of these never share a pack.
const SIZE = 4_300_000
const twin = randomBytes(SIZE)
const files = { 'a/one': twin, 'b/two': randomBytes(SIZE), 'c/twin': twin }
const source = writeFiles(tempDir(t), files)

async function published(t, settings, folder = source) {
  const dir = tempDir(t)
  const remotes = [{ url: `file:${dir}`, ...settings }]
  const publisher = newCache(t, { remotes })
  const url = await publisher.store(folder)
  await publisher.putTree('key', folder)
  await publisher.flush()
  return { dir, url, publisher, machine: options => newCache(t, { remotes, ...options }) }
}

const filesRead = cache => Math.round(cache.stats.remotes[0].bytesRead / SIZE)

for (const settings of sample(1, [
  {},
  { packs: false },
  { compress: true, encryptionKey: 'a key of 16 bytes or more' },
])) {
  t.test(`only what is read is downloaded, with ${JSON.stringify(settings)}`, async t => {
    const { url, machine } = await published(t, settings)
    const cache = machine({ maxEntrySize: 1.5 * SIZE })
    t.match(await cache.listTree('key'), [{ path: 'a' }, { path: 'b' }, { path: 'c' }])
    t.match(await cache.listTree(`${url}/b`), [{ path: 'b/two', size: SIZE }])
    t.equal(await cache.load(`${url}/absent`), undefined)
    await t.rejects(cache.stream(`${url}/a`).concat(), { code: 'EBADURL' })
    t.ok(cache.stats.remotes[0].bytesRead < 20_000)

    const streams = [1, 2, 3].map(() => cache.stream(`${url}/a/one`).concat())
    t.ok((await Promise.all(streams)).every(bytes => bytes.equals(twin)))
    t.ok(fs.readFileSync(await cache.load(`${url}/a/one`)).equals(twin))
    t.equal(filesRead(cache), 1)
    t.same(describeFolder(await cache.load(`${url}/b`, { dest: tempDir(t) })), describeFolder(`${source}/b`))
    t.equal(filesRead(cache), 2)
    t.same(await keysOf(cache), [], 'no record claims the tree')

    const other = machine()
    t.same(describeFolder(await other.load(`${url}/b`)), describeFolder(`${source}/b`))
    t.equal((await keysOf(other)).length, 1, 'a checkout has the whole tree')
  })
}

t.test('a damaged part is a miss, and the next remote is asked', async t => {
  const small = writeFiles(tempDir(t), { file: randomBytes(5000) })
  const [bad, good] = [await published(t, {}, small), await published(t, {}, small)]
  const packs = filesIn(`${bad.dir}/packs-v1`).map(name => `${bad.dir}/packs-v1/${name}`)
  flipBit(packs.find(path => fs.statSync(path).size > 5000))
  const cache = bad.machine()
  const events = eventsOf(cache, ['remoteError'])
  t.equal(await cache.load(`${bad.url}/file`), undefined)
  t.equal(events.length, 1)
  const both = newCache(t, { remotes: [`file:${bad.dir}`, `file:${good.dir}`] })
  t.same(await both.stream(`${bad.url}/file`).concat(), fs.readFileSync(`${small}/file`))
})

t.test('with refresh, a listing follows the remote', async t => {
  const { publisher, machine } = await published(t, {}, writeFiles(tempDir(t), { old: '' }))
  const cache = machine({ refresh: true })
  await cache.copyTree('key', tempDir(t))
  await publisher.putTree('key', writeFiles(tempDir(t), { new: '' }))
  await publisher.flush()
  t.match(await cache.listTree('key'), [{ path: 'new' }])
  await publisher.put('key', 'value')
  await publisher.flush()
  t.equal(await cache.listTree('key'), undefined)
})

t.test('the command reads parts too', async t => {
  const { dir, url } = await published(t, {})
  const local = tempDir(t)
  const run = (...args) => command([...args, '--cache', local, '--remote', `file:${dir}`])
  t.equal((await run('ls', 'key', 'a')).stdout, 'a/one\n')
  t.match((await run('info', `${url}/b/two`)).stdout, /size +4300000/)
  t.equal(filesIn(`${local}/content-v2`).length, 1)
  t.ok((await run('get', `${url}/b/two`)).bytes.equals(files['b/two']))
  t.equal(filesIn(`${local}/content-v2`).length, 2)
})
