// The rules that every call keeps. Each public method has a row here, and each rule is tried on every row.
const fs = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { KeyvHashkeep } = require('hashkeep/keyv')
const { CALLS } = require('../../dist/call-table')
const { all, keysOf, newCache, textOf } = require('../support/cache')
const { fingerprint, sri, tempDir, writeFiles } = require('../support/files')
const { listen } = require('../support/http')
const { FULL_ONLY, sample } = require('../support/quick')
const { tarOf } = require('../support/tar')
const { idle, nextTurn } = require('../support/waits')

const DOORS = { cache: cache => cache, json: cache => cache.json(), keyv: cache => new KeyvHashkeep(cache) }
/** What gives no promise, and the calls that wait for the others, which have tests of their own below. */
const NOT_CALLS = 'constructor keyspace dir stats namespace json on off flush close disconnect'.split(' ')

const source = writeFiles(tempDir(t), { file: '2' })
const archive = `${tempDir(t)}/archive.tar`
const packed = tarOf([{ path: 'file', body: '2' }])
const give = () => '2'
let url

/**
 * `args` are sound arguments, for a key and a path that is free. `is` has `keyed` if the call takes that key, `tree` if
 * that should hold a tree, `reads` or `deletes` for what it does, and `bare` if it takes no options.
 */
const ROWS = {
  get: { is: 'keyed reads', args: key => [key] },
  info: { is: 'keyed reads', args: key => [key] },
  has: { is: 'keyed reads', args: key => [key] },
  stream: { is: 'keyed reads', args: key => [key] },
  getMany: { is: 'keyed reads', args: key => [[key]] },
  hasMany: { is: 'keyed reads', args: key => [[key]] },
  copy: { is: 'keyed reads', args: (key, path) => [key, path] },
  copyTree: { is: 'keyed tree reads', args: (key, path) => [key, path] },
  listTree: { is: 'keyed tree reads', args: key => [key, ''] },
  load: { is: 'reads', args: () => [url], show: Boolean },
  extract: { is: '', args: (_key, path) => [sri(packed), path], show: String },
  keys: { is: 'reads', args: () => [] },
  entries: { is: 'reads', args: () => [] },
  iterator: { is: 'reads bare', args: () => [] },
  usage: { is: 'reads', args: () => [], show: ({ entries }) => entries },
  export: { is: 'reads', args: (_key, path) => [path] },
  put: { is: 'keyed', args: key => [key, '2'] },
  set: { is: 'keyed bare', args: key => [key, '2'] },
  putFile: { is: 'keyed', args: key => [key, `${source}/file`] },
  putTree: { is: 'keyed', args: key => [key, source] },
  putMany: { is: 'keyed', args: key => [[{ key, data: '2' }]] },
  setMany: { is: 'keyed bare', args: key => [[{ key, value: '2' }]] },
  touch: { is: 'keyed', args: key => [key] },
  setMetadata: { is: 'keyed bare', args: key => [key, {}] },
  updateMetadata: { is: 'keyed bare', args: key => [key, {}] },
  fetch: { is: 'keyed', args: key => [key, give] },
  update: { is: 'keyed', args: key => [key, give] },
  // It takes its place in the order when it commits.
  transaction: { is: 'keyed late', args: key => [tx => tx.put(key, '2')] },
  use: { is: 'keyed', args: key => [key, give], show: lease => lease.release().then(() => true) },
  store: { is: '', args: () => [source] },
  import: { is: '', args: () => [archive] },
  delete: { is: 'keyed deletes', args: key => [key] },
  deleteMany: { is: 'keyed deletes', args: key => [[key]] },
  clear: { is: 'deletes', args: () => [] },
  prune: { is: 'deletes', args: () => [], show: ({ failures }) => failures },
  verify: { is: 'deletes', args: () => [], show: ({ badContentCount }) => badContentCount },
  push: { is: 'deletes syncs', args: () => [] },
  pull: { is: 'deletes syncs', args: () => [] },
  pruneRemotes: { is: 'deletes syncs', args: () => [], show: reports => reports.length },
}

const methodsOf = object =>
  Object.getOwnPropertyNames(Object.getPrototypeOf(object)).filter(name => !NOT_CALLS.includes(name))

/** The part of a result that does not depend on the time or the folder. */
function comparable(result) {
  if (Array.isArray(result)) return result.map(each => JSON.stringify(comparable(each))).sort()
  return result?.integrity ? [result.key, result.size] : result
}

const calls = Object.entries(DOORS).flatMap(([door, open]) =>
  methodsOf(open(newCache(t))).map(name => {
    const { is = '', args, show = comparable } = ROWS[name] ?? {}
    const traits = [...is.split(' '), door === 'keyv' && 'bare']
    /** A throw is not caught. */
    const withArgs = (cache, ...given) => {
      const result = open(cache)[name](...given)
      return result.next ? all(result) : (result.concat?.() ?? result)
    }
    const make = (cache, { key = traits.includes('tree') ? 'tree' : 'k', options } = {}) =>
      withArgs(cache, ...args(key, `${tempDir(t)}/out`), options).then(show)
    return { name, door, label: `${door}.${name}`, is: trait => traits.includes(trait), withArgs, make }
  }),
)
const callsThat = (...traits) => calls.filter(call => traits.every(call.is))

function copyOf(t, folder) {
  const copy = tempDir(t)
  fs.cpSync(folder, copy, { recursive: true })
  return copy
}

/** A cache with the keys `k` and `tree` and the content of `url`, and a remote with the same. */
const seed = { local: tempDir(t), remote: tempDir(t) }
t.before(async () => {
  const cache = hashkeep.openCache(seed.local, { remotes: [`file:${seed.remote}`] })
  await Promise.all([cache.put('k', '1'), cache.putTree('tree', source)])
  url = await cache.store(packed)
  await cache.export(archive)
  await cache.close()
})

function filled(t, options) {
  const cache = hashkeep.openCache(copyOf(t, seed.local), options)
  t.teardown(() => cache.close())
  return cache
}
const remoteFor = t => ({ remotes: [`file:${copyOf(t, seed.remote)}`] })

t.test('every public method has a row here, and every call of a Cache one in the wrapper', FULL_ONLY, async t => {
  t.same(
    calls.filter(({ name }) => !ROWS[name]).map(({ label }) => label),
    [],
  )
  const names = calls.filter(({ door }) => door !== 'keyv').map(({ name }) => name)
  t.same(new Set(names), new Set(Object.keys(CALLS).map(name => name.replace('json().', ''))))
})

t.test('every call rejects, and never throws', async t => {
  const cache = filled(t)
  for (const { door, label, is, make, withArgs } of calls) {
    if (!is('bare')) await t.rejects(make(cache, { options: 5 }), { code: 'EBADOPTION' }, label)
    if (!is('bare')) await Promise.allSettled([make(cache, { options: { signal: {} } })])
    // The adapter turns a key into text, as Keyv does.
    const odds = door === 'keyv' ? [Symbol('odd')] : [undefined, null, Symbol('odd')]
    if (is('keyed')) for (const odd of odds) await t.rejects(withArgs(cache, odd, odd), label)
  }
  await cache.close()
  for (const { label, make } of calls) await t.rejects(make(cache), { code: 'ECLOSED' }, label)
})

t.test('a readOnly cache refuses every call that writes or deletes', async t => {
  const cache = filled(t, { readOnly: true })
  const before = fingerprint(cache.dir)
  for (const { label, is, make } of calls)
    if (!is('reads'))
      await t.rejects(make(cache, { key: 'new' }), { code: is('syncs') ? 'EBADOPTION' : 'EREADONLY' }, label)
  t.same(fingerprint(cache.dir), before)
})

t.test('a call that deletes refuses what it does not understand', async t => {
  const cache = filled(t, remoteFor(t))
  const before = fingerprint(cache.dir)
  class Selection {
    names = ['a']
  }
  const odd = [
    /^a/,
    ['a'],
    [],
    'a',
    new Set(['a']),
    new Map(),
    new Date(),
    new Selection(),
    Promise.resolve({}),
    give,
    true,
  ]
  const lost = [{ prefix: undefined }, { glob: undefined }, { prefix: null }, { glob: /a/ }, { keys: ['a'] }]
  for (const where of [undefined, {}, new Date(), { tag: undefined }, { tag: give }]) lost.push({ where })
  for (const { name, door, label, is, make, withArgs } of callsThat('deletes')) {
    if (is('keyed'))
      for (const keys of [/k/, new Set(['k']), [['k']], [/k/], { key: 'k' }])
        await t.rejects(withArgs(cache, keys), label)
    if (door === 'keyv' && name !== 'clear') continue
    const refused = [...odd]
    if (name === 'clear') refused.push(...lost)
    if (name === 'push' || name === 'pull') refused.push(...lost.map(filter => ({ ...filter, delete: true })))
    if (name === 'prune' || name === 'verify') refused.push({ filter: () => false, except: ['k'] })
    for (const options of refused) await t.rejects(make(cache, { options }), { code: 'EBADOPTION' }, label)
  }
  t.same(fingerprint(cache.dir), before)
  await cache.clear({ prefix: 'tr', glob: undefined })
  await cache.clear(
    new (class {
      prefix = 'sha'
    })(),
  )
  t.same(await keysOf(cache), ['k'])
})

t.test('close lets every call that has begun finish with its true result', FULL_ONLY, async t => {
  for (const { name, label, make } of sample(12, calls)) {
    const isLocal = ['push', 'keys', 'entries', 'iterator', 'usage', 'export'].includes(name)
    const open = () => (isLocal ? filled(t, { remotes: [`file:${tempDir(t)}`] }) : newCache(t, remoteFor(t)))
    const [expected, cache] = [await make(open()), open()]
    const begun = make(cache)
    await cache.close()
    // These two read each value when their caller asks for it, which may be after the close.
    if (!/^json\.entries|iterator/.test(label)) t.ok(cache.keyspace.shared.order.isIdle, label)
    t.same(await begun, expected, label)
  }
})

t.test('close waits for the calls of a namespace, and finishes a listing of the remotes', async t => {
  const [cache, dest] = [newCache(t, remoteFor(t)), tempDir(t)]
  const inner = cache.namespace('n')
  await inner.putTree('tree', source)
  const copying = inner.copyTree('tree', dest)
  await inner.close()
  t.same(fs.readdirSync(dest), ['file'])
  await copying
  const listing = cache.keys({ remote: true })
  const first = await listing.next()
  await cache.close()
  t.same([first.value, ...(await all(listing))].sort(), ['k', 'n:tree', url, 'tree'])
})

t.test('every call keeps its order with clear', FULL_ONLY, async t => {
  for (const { name, door, label, is, make } of sample(8, calls)) {
    if (is('late')) continue
    const hasRemote = is('syncs') || (door === 'keyv' && name === 'set')
    const clear = cache => DOORS[door](cache).clear()
    const call = cache => make(cache).catch(({ code }) => code)
    for (const steps of [
      [clear, call],
      [call, clear],
    ]) {
      const [inTurn, together] = [0, 1].map(() => filled(t, hasRemote ? remoteFor(t) : {}))
      const expected = [await steps[0](inTurn), await steps[1](inTurn), await keysOf(inTurn)]
      const found = [...(await Promise.all(steps.map(step => step(together)))), await keysOf(together)]
      // A listing takes its place when it starts, and then reads at the caller's pace.
      if (steps[0] === call && ['keys', 'entries', 'iterator'].includes(name)) found[0] = expected[0]
      t.same(found, expected, `${label} ${steps[0] === call ? 'before' : 'after'} clear`)
    }
  }
})

t.test('a clear undoes a load that began before it, and holds up only its own keys', async t => {
  const cache = filled(t)
  let loading
  const answer = await new Promise(started => (loading = cache.fetch('new', () => new Promise(started))))
  const clearing = cache.clear({ prefix: 'n' })
  const other = cache.keyspace.shared.order.take('k', 'read')
  t.equal(other.ready, undefined)
  other.release()
  await clearing
  answer('old')
  await loading
  t.equal(await cache.has('new'), false)
})

t.test('no read waits for the update that it is made in', async t => {
  const cache = filled(t)
  for (const { label, is, make } of callsThat('reads')) {
    await cache.update(is('tree') ? 'tree' : 'k', async () => {
      const reading = make(cache).then(() => 'answered')
      t.equal(await Promise.race([reading, idle().then(idle).then(nextTurn)]), 'answered', label)
    })
  }
})

t.test('a callback can flush and close, and use a cache that is closing', async t => {
  for (const name of ['update', 'fetch', 'use', 'transaction']) {
    const cache = newCache(t)
    const callback = async () => {
      await cache.flush()
      await cache.close()
      await cache.put('inner', 'value')
      return '2'
    }
    // Behind a put, since a call that waits is one that flush waits for.
    void cache.put('k', '1', { ttl: 0 })
    const result = await (name === 'transaction' ? cache.transaction(callback) : cache[name]('k', callback))
    await result.release?.()
    await cache.close()
    t.equal(await textOf(hashkeep.openCache(cache.dir), 'inner'), 'value', name)
    await t.rejects(cache.get('k'), { code: 'ECLOSED' })
  }
})

t.test('no local call waits behind misses on a slow remote', FULL_ONLY, async t => {
  let answer
  const answering = new Promise(resolve => (answer = resolve))
  const server = await listen(t, (_request, response) => answering.then(() => response.writeHead(404).end()))
  const cache = filled(t, { remotes: [{ url: server, readOnly: true }] })
  const misses = ['get', 'has', 'delete'].flatMap(name =>
    Array.from({ length: 260 }, (_, at) => cache[name](name + at)),
  )
  let answered = 0
  for (const miss of misses) void miss.then(() => answered++)
  for (const { make } of [...callsThat('keyed', 'reads'), ...calls.filter(({ name }) => name === 'put')])
    await make(cache)
  t.equal(answered, 0)
  answer()
  t.same((await Promise.all(misses)).filter(Boolean), [])
})

t.test('validateKey sees every key that is not a real hash URL', async t => {
  const cache = filled(t, { validateKey: /^[a-z]+$/ })
  for (const { label, make } of callsThat('keyed'))
    for (const key of ['K', 'md5://x/y', 'sha1://abc', 'sha512dir://00.name'])
      await t.rejects(make(cache, { key }), { code: 'EBADKEY' }, `${label} ${key}`)
  t.equal(String(await cache.stream(await cache.store(Buffer.from('real'))).concat()), 'real')
  const plain = newCache(t)
  await Promise.all([plain.put('sha1://abc', 'value'), plain.putTree('sha1dir://abc', source)])
  t.equal(String(await plain.stream('sha1://abc').concat()), 'value')
  t.match(await plain.listTree('sha1dir://abc'), [{ path: 'file' }])
  await t.rejects(plain.stream('sha1://abcd').concat(), { code: 'EBADURL' })
})

t.test('a call that waits keeps the options that it was given, and flush waits for it', async t => {
  const cache = newCache(t)
  const options = Object.assign(Object.create({ metadata: 'inherited' }), { ttl: '1h' })
  void cache.put('k', 'first')
  void cache.update('k', () => 'second', options)
  options.ttl = 'not a duration'
  await cache.flush()
  const other = hashkeep.openCache(cache.dir)
  const { time, expires, metadata } = await other.info('k')
  t.same([await textOf(other, 'k'), expires - time, metadata], ['second', 3_600_000, 'inherited'])
})

t.test('a call that has ended leaves no turn and is not counted, however it ended', async t => {
  const cache = newCache(t)
  const fail = () => Promise.reject(new Error('failed'))
  const outcomes = await Promise.allSettled([
    cache.put('k', '1'),
    cache.put('k', '2', { size: 5 }),
    cache.get('k', { signal: AbortSignal.abort() }),
    cache.update('k', fail),
    cache.putMany([{ key: 'k', data: '3', size: 5 }]),
    cache.transaction(tx => tx.delete('k')),
  ])
  t.same(
    outcomes.map(({ status }) => status === 'fulfilled'),
    [true, false, false, false, false, true],
  )
  const { order, queued } = cache.keyspace.shared
  t.same([order.isIdle, queued.each.size], [true, 0])
  await t.resolves(cache.flush())
  await t.resolves(cache.close())
})
