// A remote prune deletes content only with proof, and never from under an upload.
const { EventEmitter } = require('node:events')
const fs = require('node:fs')
const path = require('node:path')
const { Keyv } = require('keyv')
const t = require('tap')
const { fileStore, httpStore, keyvStore } = require('hashkeep/stores')
const { openCache, put: putLocally, serve } = require('../..')
const { newCache, textOf } = require('../support/cache')
const { bytes, filesIn, tempDir, writeFiles } = require('../support/files')
const { intercepting, systemError } = require('../support/hooks')
const { times } = require('../support/processes')
const { FULL_ONLY, quickOr, sample, sampledPoints } = require('../support/quick')
const release = require('../support/release')
const { deriveEachKeyOnce } = require('../support/scrypt')
const { needs } = require('../support/servers/require')
const { gate, memoryStore } = require('../support/stores')

deriveEachKeyOnce()

const [NEW_KEY, OLD_KEY] = ['the key that writes', 'the key before that']
const items = times(12, index => ({ key: `k${index}`, data: `value ${index}` }))
const keys = items.map(({ key }) => key)

/** Runs `work` on a machine of its own, and waits for its uploads. */
async function on(t, remote, work) {
  const cache = newCache(t, { remotes: [{ retries: 0, ...(remote.get ? { store: remote } : remote) }] })
  const result = await work(cache)
  await cache.close()
  return result
}
const prune = (t, remote, options) => on(t, remote, cache => cache.pruneRemotes(options)).then(([report]) => report)
const lostOn = async (t, remote) => (await on(t, remote, cache => cache.getMany(keys))).filter(entry => !entry).length

/** It holds `items`, and the content 'orphan', all of it old. */
async function agedStore(t, options) {
  const store = memoryStore()
  await on(t, { store, ...options }, async cache => {
    await cache.putMany([...items, { key: 'gone', data: 'orphan' }])
    await cache.flush()
    await cache.delete('gone')
  })
  store.age()
  return store
}

const listing = (store, shows) => ({
  ...store,
  async *list(prefix) {
    let at = 0
    for await (const object of store.list(prefix))
      if (!prefix.startsWith('index') || shows(object.name, at++)) yield object
  },
})

t.test('without proof, nothing goes and nothing is left behind', async t => {
  const store = await agedStore(t)
  const before = [...store.objects.keys()]
  const record = before.find(name => name.startsWith('index'))
  let sightings = 0
  const faulty = {
    'no records': listing(store, () => false),
    'a cut': listing(store, (_name, at) => at < 11),
    'a missing shard': listing(store, name => !name.startsWith(record.slice(0, 10))),
    'a name that comes and goes': listing(store, name => name !== record || sightings++ === 0),
    'a failure given as a miss': { ...store, get: async name => (name === record ? undefined : store.get(name)) },
    'nothing at all': { ...store, async *list() {} },
  }
  for (const [fault, remote] of Object.entries(faulty)) {
    await t.rejects(prune(t, remote), { code: 'ETRUNCATED', message: /may be incomplete: it l/ }, fault)
    t.same([...store.objects.keys()], before)
  }
  const readOnly = { ...store, put: () => t.fail('wrote'), delete: () => t.fail('deleted') }
  t.match(await prune(t, readOnly, { dryRun: true }), { orphans: 1 })
  const full = { ...store, put: () => Promise.reject(systemError('ENOSPC')) }
  t.match(await prune(t, full), { keptRecords: 12, orphans: 1 }, 'a full store can still be pruned')
  t.equal(store.objects.size, before.length - 2, 'the orphan has gone, and the mark of its delete')
})

t.test('a manifest that is not delivered stops a prune, and damage does not', FULL_ONLY, async t => {
  const store = memoryStore()
  await on(t, store, cache => cache.putTree('tree', writeFiles(tempDir(t), { f: 'file' })))
  const hiding = { ...store, get: async name => (name.startsWith('index') ? store.get(name) : undefined) }
  await t.rejects(prune(t, hiding, { grace: 0 }), { code: 'ETRUNCATED', message: /manifest/ })
  for (const options of [{}, { compress: true }, { encryptionKey: NEW_KEY }]) {
    const aged = await agedStore(t, options)
    for (const object of aged.objects.values()) object.bytes = Buffer.from('rubbish')
    t.match(await prune(t, { store: aged, ...options }), { orphans: 13, damaged: { length: 12 } })
  }
})

t.test('reads that are spoilt on their way cost a sound entry nothing', FULL_ONLY, async t => {
  const spoils = {
    'an error page': () => Buffer.from('<html>Try again later</html>'),
    'a cut': whole => whole.subarray(0, -5),
    nothing: () => Buffer.alloc(0),
  }
  const source = writeFiles(tempDir(t), { f: 'file' })
  for (const options of [{}, { compress: true, packs: false }]) {
    const store = await agedStore(t, options)
    await on(t, { store, ...options }, cache => cache.putTree('tree', source))
    store.age()
    // Beside a newer record, a prune takes the old ones for settled, and does not read a sound one again.
    await on(t, { store, ...options }, cache => cache.put('today', 'value'))
    const before = [...store.objects]
    for (const [how, spoil] of sample(1, Object.entries(spoils)))
      for (const folder of [/^index/, /^(content|packs)/]) {
        for (const [name, object] of before) store.objects.set(name, object)
        const seen = new Set()
        const get = async name =>
          folder.test(name) && store.objects.has(name) && !seen.has(name) && seen.add(name)
            ? [spoil(store.objects.get(name).bytes)]
            : store.get(name)
        const report = await prune(t, { store: { ...store, get }, ...options })
        t.match(report, { keptRecords: 14, expiredRecords: 0, orphans: 1 }, `${how} in ${folder}`)
        t.equal(store.objects.size, before.length - 2, 'the orphan has gone, and the mark of its delete')
      }
  }
})

t.test('a bucket that arrives without the end of its newest record is read again', async t => {
  const dir = tempDir(t)
  for (const data of ['older', 'newest']) await putLocally(dir, 'k', data)
  const store = fileStore(dir)
  const bucket = filesIn(dir).find(name => name.startsWith('index'))
  let reads = 0
  const get = async name =>
    name === bucket && reads++ < 3 ? [fs.readFileSync(path.join(dir, name)).subarray(0, -5)] : store.get(name)
  await prune(t, { ...store, get }, { grace: 0 })
  t.equal(await on(t, store, cache => textOf(cache, 'k')), 'newest')
})

t.test('an upload that reuses old content stays whole, wherever in a prune it falls', FULL_ONLY, async t => {
  for (const step of sampledPoints(5)) {
    const store = await agedStore(t)
    let [calls, upload] = [0]
    // The prune stands still until the upload is done, or is waiting for it.
    async function pause(name) {
      if (/^index/.test(name) && name !== 'index-v5/') return
      if (calls++ !== step) return
      const waiting = gate()
      let looks = 0
      const has = name => (name === 'prune-notice' && ++looks > 2 && waiting.open(), store.has(name))
      upload = on(t, { ...store, has }, cache => cache.put('new', 'orphan'))
      await Promise.race([upload, waiting.passed])
    }
    const paused = {
      ...store,
      async *list(prefix) {
        yield* store.list(prefix)
        await pause(prefix)
      },
    }
    for (const call of ['get', 'put', 'has', 'delete'])
      paused[call] = (name, ...rest) => pause(name).then(() => store[call](name, ...rest))
    await prune(t, paused)
    await upload
    if (upload) t.equal(await on(t, store, cache => textOf(cache, 'new')), 'orphan', `at call ${step}`)
    t.same(
      [...store.objects.keys()].filter(name => /prune|probe/.test(name)),
      [],
    )
    if (!upload) break
  }
})

t.test('a whole prune falls between the content and the record of an upload', async t => {
  const store = await agedStore(t)
  const put = async (name, ...rest) => {
    if (name.startsWith('index')) t.match(await prune(t, store), { orphans: 1 })
    return store.put(name, ...rest)
  }
  await on(t, { ...store, put }, cache => cache.put('new', 'orphan'))
  t.equal(await on(t, store, cache => textOf(cache, 'new')), 'orphan')
})

t.test(
  'a prune through the server spares old content that is used again just before its deletion',
  FULL_ONLY,
  async t => {
    const source = writeFiles(tempDir(t), { f: 'file' })
    const writes = {
      value: url => on(t, { url }, cache => cache.put('k', 'orphan')),
      tree: url => on(t, { url }, cache => cache.putTree('k', source)),
      'build tool': url => fetch(`${url}/keys/k`, { method: 'PUT', body: 'orphan' }),
    }
    for (const [kind, write] of Object.entries(writes)) {
      const served = newCache(t)
      const server = await serve(served)
      t.teardown(server.close)
      const store = httpStore({ url: server.url })
      const content = () => filesIn(served.dir).filter(name => /^(content|packs)/.test(name))
      await write(server.url)
      await served.delete('k')
      const before = content()
      let upload
      const remove = async name => {
        await (upload ??= write(server.url))
        return store.delete(name)
      }
      await prune(t, { ...store, delete: remove }, { grace: 0 })
      t.ok(upload, kind)
      t.same(content(), before)
      t.ok(await on(t, store, cache => (kind === 'tree' ? cache.copyTree('k', tempDir(t)) : cache.get('k'))))
      fs.truncateSync(path.join(served.dir, before.at(-1)), 3)
      await store.delete(before.at(-1))
      t.same(content(), before.slice(0, -1), 'damaged content can still be deleted')
      await served.delete('k')
      await prune(t, store, { grace: 0 })
      t.same(content(), [], 'the next prune takes what is unused by then')
      await store.close()
    }
  },
)

t.test("a folder's own maintenance spares an upload", FULL_ONLY, async t => {
  const dir = tempDir(t)
  const store = fileStore(dir)
  const put = async (name, ...rest) => {
    if (name.startsWith('index')) await openCache(dir).prune({ grace: 0 })
    return store.put(name, ...rest)
  }
  await on(t, { ...store, put }, async cache => {
    await cache.put('k', 'value')
    await cache.putTree('tree', writeFiles(tempDir(t), { f: 'file' }))
  })
  await openCache(dir).verify()
  await on(t, store, async cache => t.ok((await cache.get('k')) && (await cache.copyTree('tree', tempDir(t)))))
  t.same(fs.existsSync(path.join(dir, 'tmp')) ? filesIn(path.join(dir, 'tmp')) : [], [])
})

t.test('an upload to a folder makes its place again, as often as maintenance removes it', async t => {
  const dir = tempDir(t)
  let removals = 0
  const removing = (name, [, to], proceed) => {
    if (name === 'rename' && fs.existsSync(path.dirname(to)) && removals++ < 3) fs.rmdirSync(path.dirname(to))
    return proceed()
  }
  await intercepting(removing, () => fileStore(dir).put('a/b', Buffer.from('value')))
  t.same([removals, fs.readFileSync(path.join(dir, 'a/b'), 'utf8')], [4, 'value'])
})

t.test('a folder that is removed under a recursive mkdir fails no put, but a file in its place does', async t => {
  const [dir, blocked] = [tempDir(t), writeFiles(tempDir(t), { a: '', 'content-v2': '' })]
  // The first put into an empty cache makes later ones ask for their folders ahead.
  await putLocally(dir, 'first', 'first')
  for (const code of ['ENOTDIR', 'ENOENT']) {
    for (const put of [
      () => putLocally(tempDir(t), code, code),
      () => fileStore(dir).put(`${code}/b/c`, Buffer.from(code)),
    ]) {
      let failures = 0
      const failingOnce = (name, [, options], proceed) => {
        if (name === 'mkdir' && options?.recursive && failures++ === 0) return Promise.reject(systemError(code, name))
        return proceed()
      }
      await t.resolves(intercepting(failingOnce, put))
      t.ok(failures > 0)
    }
  }
  const inTheWay = { code: 'ENOTDIR' }
  await t.rejects(fileStore(blocked).put('a/b/c', Buffer.from('value')), inTheWay)
  await t.rejects(putLocally(blocked, 'k', 'value'), inTheWay)
})

t.test(
  'probes and a notice are no entries, to this version or to 1.0.0',
  { ...needs(release.available, "the release's commit"), ...FULL_ONLY },
  async t => {
    const dir = tempDir(t)
    await openCache(dir).putMany([...items, { key: 'k0', data: 'newer' }])
    const store = fileStore(dir)
    t.match(await prune(t, { ...store, delete: async () => {} }, { grace: 0 }), { orphans: 1 })
    t.equal(filesIn(dir).filter(name => /probe-|prune-notice/.test(name)).length, 65)
    for (const lib of [require('../..'), require(release.builtRelease())]) {
      t.match(await lib.openCache(tempDir(t), { remotes: [`file:${dir}`] }).pull(), { copied: 12, failures: [] })
      await lib.verify(dir)
      t.same(Object.keys(await lib.ls(dir)).sort(), keys.toSorted())
    }
  },
)

t.test("a prune with nothing to delete removes a dead prune's notice, and leaves a live one's", async t => {
  const store = memoryStore()
  await on(t, store, cache => cache.put('k', 'value'))
  for (const [age, dryRun, stays] of [
    [0, false, true],
    [3_600_000, true, true],
    [3_600_000, false, false],
  ]) {
    const notice = { id: 'other', time: Date.now() - age, isDeleting: true, doomed: [] }
    await store.put('prune-notice', Buffer.from(JSON.stringify(notice)))
    await prune(t, store, { dryRun })
    t.equal(store.objects.has('prune-notice'), stays)
  }
})

t.test('each encryption key has whole entries of its own', FULL_ONLY, async t => {
  const store = await agedStore(t, { encryptionKey: OLD_KEY })
  const [before, during, after] = [OLD_KEY, [NEW_KEY, OLD_KEY], NEW_KEY].map(encryptionKey => ({
    store,
    encryptionKey,
  }))
  await on(t, during, cache => cache.putMany(items))
  t.equal(await lostOn(t, after), 0)
  await on(t, before, cache => cache.put('k0', 'from a machine with the old key'))
  store.age()
  t.match(await prune(t, during), { keptRecords: 12, orphans: 1 })
  t.equal(await on(t, before, cache => textOf(cache, 'k0')), 'from a machine with the old key')
  await prune(t, before)
  t.equal(await lostOn(t, after), 0)
})

t.test("an old orphan under one encryption key does not take another key's fresh copy along", FULL_ONLY, async t => {
  const both = [NEW_KEY, OLD_KEY]
  for (const [orphanKey, writerKey] of [both, both.toReversed()]) {
    const put = store => on(t, { store, encryptionKey: writerKey }, cache => cache.put('new', 'orphan'))
    const races = {
      async 'an upload before the first deletion'(store) {
        let upload
        const remove = async name => {
          await (upload ??= put(store))
          return store.delete(name)
        }
        await prune(t, { store: { ...store, delete: remove }, encryptionKey: both })
      },
      'a prune between the content and the record'(store) {
        let puts = 0
        const pruningFirst = async (...args) => {
          if (++puts === 2) t.match(await prune(t, { store, encryptionKey: both }), { orphans: 1, youngOrphans: 1 })
          return store.put(...args)
        }
        return put({ ...store, put: pruningFirst })
      },
    }
    for (const [name, race] of Object.entries(races)) {
      const store = await agedStore(t, { encryptionKey: orphanKey })
      await race(store)
      t.equal(await on(t, { store, encryptionKey: writerKey }, cache => textOf(cache, 'new')), 'orphan', name)
    }
  }
})

t.test(
  'a Keyv value that was cut short is damage, but an error page that its adapter cannot parse is not',
  FULL_ONLY,
  async t => {
    const large = bytes(3000)
    for (const part of ['index-v5/', 'content-v2/', ':chunk:']) {
      const values = new Map()
      const store = keyvStore(new Keyv({ store: values }), { chunkSize: 1024 })
      const [put, get] = [cache => cache.put('large', large), cache => cache.get('large')]
      await on(t, store, put)
      const [key, value] = [...values].find(entry => entry.join().includes(part))
      await on(t, store, cache => cache.putMany(items))
      values.set(key, value.slice(0, 40))
      t.equal(await on(t, { store, readOnly: true }, get), undefined, part)
      await prune(t, store)
      t.equal(await lostOn(t, store), 0)
      await on(t, store, put)
      t.same((await on(t, store, get))?.data, large)
    }
    const values = new Map()
    let isDown = false
    const adapter = {
      get: async key => (isDown ? JSON.parse('<html>') : values.get(key)),
      set: async (key, value) => void values.set(key, value),
      delete: async key => values.delete(key),
      clear: async () => values.clear(),
      keys: () => values.keys(),
    }
    const store = keyvStore(new Keyv({ store: adapter }))
    await on(t, store, cache => cache.putMany(items))
    isDown = true
    await t.rejects(prune(t, store, { grace: 0 }), { code: 'EREMOTE', message: /JSON/ })
    t.equal(values.size, 24)
  },
)

t.test('a Keyv that hides its failures', async t => {
  for (const emits of [true, false]) {
    const values = new Map()
    let hidden
    const adapter = Object.assign(
      new EventEmitter().on('error', () => {}),
      {
        opts: {},
        get: async key => (key === hidden ? void (emits && adapter.emit('error', new Error('lost'))) : values.get(key)),
        set: async (key, value) => void values.set(key, value),
        delete: async key => values.delete(key),
        clear: async () => values.clear(),
        keys: () => values.keys(),
      },
    )
    const store = keyvStore(new Keyv({ store: adapter, emitErrors: false }))
    await on(t, store, cache => cache.putMany(items))
    hidden = [...values].find(([, value]) => value.includes('index-v5/'))[0]
    await t.rejects(prune(t, store, { grace: 0 }), { code: emits ? 'EREMOTE' : 'ETRUNCATED' })
    hidden = undefined
    values.set(`other:hashkeep:object:${'0'.repeat(64)}`, 'of another namespace')
    t.match(await prune(t, store, { grace: 0 }), { keptRecords: 12, orphans: 0, danglingRecords: 0 })
  }
})

t.test(
  'no flushed entry is lost to prunes on a store that drops names, fails reads and damages objects',
  FULL_ONLY,
  async t => {
    const totals = { deleted: 0, refused: 0, checked: 0 }
    for (let seed = 1; seed <= quickOr(1, 6); seed++) {
      let state = seed * 7919
      const below = count => (state = (state * 48271) % 0x7fffffff) % count
      const store = memoryStore()
      const options = [{}, { compress: true }, { packs: false }][seed % 3]
      const flushed = new Map()
      const jitter = async () => {
        for (let turns = below(4); turns > 0; turns--) await new Promise(setImmediate)
      }
      const slow = { ...store }
      for (const call of ['get', 'put', 'has', 'delete'])
        slow[call] = (...args) => jitter().then(() => store[call](...args))
      const faults = [
        () => slow,
        () => slow,
        () => listing(slow, () => below(4) > 0),
        (cut = below(8)) => listing(slow, (_name, at) => at < cut),
        (digit = below(16).toString(16)) => listing(slow, name => name['index-v5/'.length] !== digit),
        () => ({ ...slow, get: async name => (below(5) > 0 ? slow.get(name) : undefined) }),
        () => ({ ...slow, get: name => (below(5) > 0 ? slow.get(name) : Promise.reject(systemError('EIO'))) }),
      ]
      const writer = newCache(t, { remotes: [{ store: slow, ...options }] })
      async function change() {
        const [key, text, kind] = [`k${below(6)}`, `value ${below(5)}`, below(5)]
        const earlier = new Set(store.objects.values())
        if (kind === 0) await writer.delete(key)
        else if (kind === 1) await writer.putTree(key, writeFiles(tempDir(t), { f: text }))
        else await writer.put(key, text)
        await writer.flush()
        flushed.delete(key)
        if (kind === 0) return
        const [, record] = [...store.objects].find(
          ([name, object]) => /^index(?!.*probe)/.test(name) && !earlier.has(object),
        )
        if (below(8) === 0) record.bytes = record.bytes.subarray(0, 20)
        else flushed.set(key, { text, isTree: kind === 1 })
      }
      for (let round = 0; round < 8; round++) {
        await change()
        store.age()
        const pruning = prune(t, { store: faults[below(faults.length)](), ...options }).then(
          ({ orphans }) => (totals.deleted += orphans),
          error => {
            if (!['ETRUNCATED', 'EIO'].includes(error.code)) throw error
            totals.refused++
          },
        )
        await Promise.all([pruning, change().then(change)])
        await on(t, { store, ...options }, async reader => {
          for (const [key, { text, isTree }] of flushed) {
            const out = isTree && tempDir(t)
            const found = isTree
              ? (await reader.copyTree(key, out)) && fs.readFileSync(path.join(out, 'f'), 'utf8')
              : await textOf(reader, key)
            if (found !== text) t.fail(`seed ${seed}, round ${round}: ${key} is ${found}`)
            totals.checked++
          }
        })
      }
    }
    t.ok(
      Object.values(totals).every(count => count > 0),
      JSON.stringify(totals),
    )
  },
)
