// Options and values that are nearly right.
const fs = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { keysOf, newCache, textOf } = require('../support/cache')
const { fingerprint, tempDir, writeFiles } = require('../support/files')
const { catchWarnings } = require('../support/hooks')
const { script } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')
const { idle } = require('../support/waits')

t.test('a call that deletes refuses a near miss of an option', async t => {
  const cache = newCache(t, { remotes: [`file:${tempDir(t)}`] })
  await cache.put('k', 'value')
  await cache.flush()
  const before = fingerprint(cache.dir)
  for (const name of [
    'dryrun',
    'dry_run',
    'dry-run',
    'DryRun',
    'dry',
    'dryRum',
    'fitler',
    'maxSizeMB',
    'graec',
    'prefix',
  ]) {
    const refusal = { code: 'EBADOPTION', option: name }
    await t.rejects(cache.prune({ maxSize: 0, [name]: true }), refusal)
    await t.rejects(hashkeep.prune(cache.dir, { maxSize: 0, [name]: true }), refusal)
  }
  for (const call of [
    () => cache.clear({ prefx: 'a/' }),
    () => cache.clear({ prefixes: ['a/'] }),
    () => cache.clear({ dryRun: true }),
    () => cache.clear({ filter: () => true }),
    () => cache.verify({ filter: () => false, dryRun: true }),
    () => cache.delete('k', { dryRun: true }),
    () => cache.deleteMany(['k'], { dryRun: true }),
    () => cache.json().deleteMany(['k'], { dryRun: true }),
    () => cache.push({ delete: 'false' }),
  ])
    await t.rejects(call, { code: 'EBADOPTION' }, String(call))
  t.same(fingerprint(cache.dir), before)
  t.equal((await hashkeep.prune(cache.dir, { maxSize: 0, registry: 'x' })).removedEntries, 1)
})

t.test('clear removes only what matches', async t => {
  const cache = newCache(t)
  const keys = ['a/1', 'a/2.png', 'ab', 'b.png', 'c', 'n:a/1', 'n:b']
  await cache.putMany(keys.map(key => ({ key, data: key, metadata: { old: key === 'c' } })))
  const left = async (target, filter) => target.clear(filter).then(() => keysOf(cache))
  t.same(await left(cache, { prefix: 'a/', glob: '**.png' }), keys.toSpliced(1, 1))
  t.same(await left(cache.namespace('n'), { prefix: 'a/' }), ['a/1', 'ab', 'b.png', 'c', 'n:b'])
  t.same(await left(cache, { where: { old: true } }), ['a/1', 'ab', 'b.png', 'n:b'])
  t.same(await left(cache, { prefix: 'a/' }), ['ab', 'b.png', 'n:b'])
})

t.test('every call warns once of an unknown option, and names the nearest', async t => {
  const [cache, warnings] = [newCache(t), catchWarnings(t)]
  const folder = writeFiles(tempDir(t), { file: 'text' })
  const [odd, json] = [{ tll: '1h' }, cache.json()]
  const url = await cache.store(folder)
  await cache.export(`${folder}/a.tar`)
  const calls = {
    put: () => cache.put('k', '1', odd).then(() => json.put('k', 1, odd)),
    putFile: () => cache.putFile('f', `${folder}/file`, odd),
    putMany: () => cache.putMany([], odd),
    'An item of putMany': () => cache.putMany([{ key: 'k', data: '1', ...odd }]),
    ...Object.fromEntries(['get', 'info', 'has', 'touch', 'delete'].map(name => [name, () => cache[name]('f', odd)])),
    ...Object.fromEntries(['getMany', 'hasMany', 'deleteMany'].map(name => [name, () => json[name](['f'], odd)])),
    copy: () => cache.copy('k', `${folder}/copy`, odd),
    stream: () => cache.stream('k', odd).concat(),
    fetch: () => cache.fetch('k', () => '1', odd),
    transaction: () => cache.transaction(() => {}, odd),
    putTree: () => cache.putTree('t', folder, odd),
    copyTree: () => cache.copyTree('t', tempDir(t), odd),
    listTree: () => cache.listTree('t', '', odd),
    store: () => cache.store(folder, odd),
    load: () => cache.load(url, odd),
    import: () => cache.import(`${folder}/a.tar`, odd),
    ...Object.fromEntries(['usage', 'prune', 'verify'].map(name => [name, () => cache[name](odd)])),
  }
  for (const call of Object.values(calls)) await call().then(call)
  await hashkeep.put(cache.dir, 'k', 'value', odd)
  await hashkeep.verify(cache.dir, { fitler: 1 })
  t.same(
    warnings.map(({ message }) => message.split(' ignores ')[0]),
    Object.keys(calls),
  )
  t.match(warnings[0], { code: 'HASHKEEP_UNKNOWN_OPTION', message: /"tll"; the nearest is ttl$/ })
})

t.test('the library warns of limits that would leave nothing, and reads months', async t => {
  const [cache, warnings] = [newCache(t), catchWarnings(t)]
  const { time, expires } = await cache.put('k', 'value', { ttl: '2mo' })
  await cache.put('k', 'value', { ttl: 3600 })
  await hashkeep.prune(cache.dir, { maxAge: 30, maxSize: 500 })
  t.equal(expires - time, 60 * 86_400_000)
  t.same(
    warnings.map(({ code, option }) => `${code} ${option}`),
    ['HASHKEEP_UNIT maxSize', 'HASHKEEP_UNIT maxAge'],
  )
})

t.test('what JSON would empty is refused, with its place', async t => {
  const cache = newCache(t)
  const json = cache.json()
  class Money {
    #cents = 5
    get cents() {
      return this.#cents
    }
  }
  await json.put('k', 'old')
  const emptied = [
    Promise.resolve(1),
    new Map([[1, 2]]),
    new Set([1]),
    /a/,
    Object.assign(new Error('e'), { code: 1 }),
    new ArrayBuffer(1),
    new URLSearchParams('a=1'),
    [1].values(),
    new Money(),
    new Headers({ a: '1' }),
  ]
  for (const value of emptied) {
    await t.rejects(json.put('k', value), { code: 'EBADDATA', message: /: it is of class/ })
    await t.rejects(json.putMany([{ key: 'k', data: { a: {}, users: [{}, { tags: value }] } }]), {
      code: 'EBADDATA',
      message: /: users\[1\]\.tags is/,
    })
  }
  await t.rejects(
    json.fetch('new', () => ({ rows: new Map() })),
    { code: 'EBADDATA' },
  )
  for (const call of [
    () => cache.put('k', 'x', { metadata: { tags: new Set() } }),
    () => cache.setMetadata('k', new Map()),
    () => cache.updateMetadata('k', new Map([['a', 1]])),
    () => cache.clear({ where: new Map([['a', 1]]) }),
    () => cache.clear({ where: JSON.parse(`${'{"a":'.repeat(2000)}1${'}'.repeat(2000)}`) }),
  ])
    await t.rejects(call, { code: 'EBADMETADATA' })
  t.equal(await json.get('k'), 'old')
  const kept = [
    {},
    [],
    Object.create(null),
    new Date(0),
    new URL('a:b'),
    new (class {})(),
    { gone: undefined },
    Buffer.from('a').toJSON(),
  ]
  await json.put('k', kept)
  t.same(await json.get('k'), JSON.parse(JSON.stringify(kept)))
  await t.resolves(hashkeep.put(cache.dir, 'k', 'x', { metadata: new Map() }), 'as cacache does')
})

t.test('a relative path means the folder in which the call was made', FULL_ONLY, async t => {
  const [first, second] = [writeFiles(tempDir(t), { 'tree/a': 'a' }), tempDir(t)]
  const moveOn = async (hashkeep, first, second) => {
    const cache = hashkeep.openCache(`${first}/c`)
    const results = []
    for (const call of [
      () => hashkeep.put('c', 'k', 'value'),
      () => hashkeep.put.stream('c', 's').end('value').promise(),
      () => hashkeep.get.copy('c', 'k', 'copy'),
      () => hashkeep.verify('c'),
      () => cache.putFile('f', 'copy'),
      () => cache.copy('f', 'again'),
      () => cache.putTree('t', 'tree'),
      () => cache.copyTree('t', 'restored'),
      () => cache.store('tree'),
      () => cache.export('a.tar'),
      () => cache.import('a.tar'),
      () => cache.use('u', ['file:tree'], { folders: ['leases'], keep: true }),
      () => hashkeep.tmp.withTmp('c', folder => require('node:fs').existsSync(folder)),
      () => hashkeep.get.info('c', 'k'),
    ]) {
      process.chdir(first)
      const result = call()
      process.chdir(second)
      results.push(await result)
    }
    return [results.at(-2), results.at(-1).path]
  }
  t.match(await script(moveOn, first, second), [true, /^c\/content-v2\//])
  t.same(fs.readdirSync(second), [])
  t.same(fs.readdirSync(first), ['a.tar', 'again', 'c', 'copy', 'leases', 'restored', 'tree'])
})

t.test('a loader that would wait for itself gets an error', FULL_ONLY, async t => {
  const cache = newCache(t)
  const [other, deadlock] = [hashkeep.openCache(cache.dir), { code: 'EDEADLOCK' }]
  const via = (target, key) => async () => (await idle().then(() => target.fetch(key, () => 'inner'))).data
  await t.rejects(cache.fetch('a', via(cache, 'a')), deadlock)
  await t.rejects(cache.namespace('n').json().fetch('a', via(other, 'n:a')), deadlock)
  await t.rejects(
    cache.fetch('a', () => cache.fetch('b', via(cache, 'a'))),
    deadlock,
  )
  await t.rejects(
    cache.use('a', () => other.use('a', () => {})),
    deadlock,
  )
  let [started, meet] = [0]
  const bothRun = new Promise(resolve => (meet = () => ++started === 2 && resolve()))
  const crossed = ['xy', 'yx'].map(([own, wanted]) =>
    cache.fetch(own, () => (meet(), bothRun.then(via(cache, wanted)))),
  )
  t.same((await Promise.allSettled(crossed)).map(({ reason }) => reason?.code).sort(), ['EDEADLOCK', undefined])
  await Promise.all(['c', 'd'].map(key => cache.fetch(key, via(cache, 'shared'))))
  t.equal(await textOf(cache, 'd'), 'inner')
})

t.test('a config that is nested without end is refused, again and again', async t => {
  const deep = Array.from({ length: 1000 }, (_, depth) => `${' '.repeat(depth)}a:`).join('\n')
  const texts = [
    deep,
    `ttl: ${'['.repeat(1000)}${']'.repeat(1000)}`,
    '{"a":'.repeat(50_000),
    `${'- '.repeat(5000)}a`,
    'remotes: &a [*a]',
  ]
  for (const text of [...texts, ...texts])
    t.throws(() => hashkeep.loadConfig(`${writeFiles(tempDir(t), { c: text })}/c`), {
      code: 'EBADCONFIG',
      message: /more than 32 deep/,
    })
})

t.test('a call uses its options and metadata as they were when it was made', async t => {
  const cache = newCache(t)
  const CALLS = {
    put: (key, options) => cache.put(key, 'v', options),
    putTree: (key, options) => cache.putTree(key, tempDir(t), options),
    setMetadata: (key, { metadata }) => cache.setMetadata(key, metadata),
    updateMetadata: (key, { metadata }) => cache.updateMetadata(key, metadata),
  }
  for (const [name, call] of Object.entries(CALLS)) {
    await cache.putMany(['a', 'b'].map(key => ({ key, data: '0', ttl: '1h' })))
    const options = { metadata: { owner: {} } }
    const change = (key, at) => {
      options.ttl = `${at + 1}h`
      options.metadata.owner.name = key
      return call(key, options)
    }
    await Promise.all(['a', 'b'].map(change))
    const { metadata, expires } = await cache.info('a')
    t.same([metadata, Math.round((expires - Date.now()) / 3_600_000)], [{ owner: { name: 'a' } }, 1], name)
  }
  await cache.putMany(['a', 'b', 'c', 'd'].map(key => ({ key, data: '', metadata: { owner: [key] } })))
  const where = { owner: [] }
  await Promise.all(['a', 'b', 'c'].map(key => ((where.owner[0] = key), cache.clear({ where }))))
  t.same(await keysOf(cache), ['d'])
})

t.test('a delete refuses a condition that it would ignore, and a clear a filter that has lost a part', async t => {
  const cache = newCache(t)
  const { integrity } = await cache.put('k', '1')
  for (const options of [{ dryRun: true }, { integrity }, { ifMatch: 'x' }]) {
    for (const call of [
      () => cache.delete('k', options),
      () => cache.json().deleteMany(['k'], options),
      () => cache.transaction(tx => tx.delete('k', options)),
    ])
      await t.rejects(call, { code: 'EBADOPTION', option: Object.keys(options)[0] })
  }
  for (const filter of [{ prefix: undefined, glob: '*' }, { prefix: undefined, glob: '**' }, { glob: '!' }])
    await t.rejects(cache.clear(filter), { code: 'EBADOPTION' })
  await cache.clear({ prefix: undefined, glob: '*.png' })
  t.same(await keysOf(cache), ['k'])
  await cache.transaction(tx => Promise.all(['k'].map(tx.delete)))
  t.same(await keysOf(cache), [])
})

t.test('the callback of fetch or update may fill in its options', async t => {
  const cache = newCache(t)
  for (const name of ['fetch', 'update']) {
    const options = { metadata: {} }
    const fillIn = async () => {
      options.ttl = '1h'
      options.metadata.source = name
      return 'value'
    }
    t.match(await cache[name](name, fillIn, options), { metadata: { source: name }, expires: Number })
  }
})

t.test("a warning escapes the caller's text", async t => {
  const warnings = catchWarnings(t)
  await newCache(t).get('k', { 'a\u009b\u202e': 1 })
  t.match(warnings, [{ message: '"a\\u009b\\u202e"' }])
})

t.test('an argument that a call would ignore is warned of', async t => {
  const warnings = catchWarnings(t)
  const cache = newCache(t)
  const ttl = { ttl: '5m' }
  const listener = () => {}
  for (const [message, call] of [
    ['namespace ignores its argument 2', () => cache.namespace('tokens', ttl)],
    ['setMetadata ignores its argument 3', () => cache.setMetadata('k', 'field', 'SECRET')],
    ['updateMetadata ignores its argument 3', () => cache.updateMetadata('k', {}, ttl)],
    ['flush ignores its argument 1', () => cache.flush({ timeout: 1 })],
    ['close ignores its argument 1', () => cache.namespace('n').close(true)],
    ['on ignores its argument 3', () => cache.on('hit', listener, { once: true })],
    ['json ignores its argument 3', () => cache.json(undefined, undefined, { compress: true })],
    ['put ignores its argument 4', () => cache.json().put('k', 1, {}, ttl)],
    ['get ignores its argument 2', () => cache.transaction(tx => tx.get('k', ttl))],
    ['delete ignores its argument 3', () => cache.transaction(tx => tx.delete('a', null, 'b'))],
    ['openCache ignores its argument 2', () => hashkeep.openCache({}, ttl)],
    ['openCache ignores its argument 3', () => hashkeep.openCache(cache.dir, {}, ttl)],
    ['has ignores an object of class AbortSignal', () => cache.has('k', new AbortController().signal)],
    ['put ignores an object of class Date', () => cache.put('k', '', new Date())],
  ]) {
    await call()
    t.match(warnings.splice(0), [{ code: 'HASHKEEP_UNKNOWN_OPTION', message }])
  }
  ;['a', 'b'].map(cache.namespace, cache)
  await cache.transaction(tx => Promise.all([tx.put('k', '', ttl), ...['a'].map(tx.get), ...['a'].map(tx.delete)]))
  await cache.setMetadata('k', 1, undefined)
  t.same(warnings, [])
})

t.test('a put of what is not bytes names what was meant', async t => {
  const cache = newCache(t)
  for (const put of [data => cache.put('k', data), data => hashkeep.put(cache.dir, 'k', data)]) {
    for (const data of [{ a: 1 }, [1], 7, true, new Map()])
      await t.rejects(put(data), { code: 'EBADDATA', message: /\.json\(\)$/ })
    await t.rejects(put(Promise.resolve('')), { code: 'EBADDATA', message: /Await it/ })
    await t.rejects(put(undefined), { code: 'EBADDATA', message: /not undefined$/ })
  }
  await t.rejects(hashkeep.put(cache.dir, 'k', new Blob([]).stream()), { code: 'EBADDATA', message: /put\.stream/ })
})
