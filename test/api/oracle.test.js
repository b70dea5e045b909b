// Random call sequences give what cacache gives. The differences that docs/replacing-cacache.md lists are normalised here.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const path = require('node:path')
const cacache = require('cacache')
const fc = require('fast-check')
const t = require('tap')
const hashkeep = require('../..')
const { bytes, flipBit, sri, tempDir } = require('../support/files')
const { quickOr } = require('../support/quick')

const VALUES = [Buffer.alloc(0), 'text', bytes(10), bytes(5000), bytes(600_000)]
const MALFORMED = ['sha512-abc', 'sha512-deadbeef', 'sha1-not.base64']
const key = fc.constantFrom('a', 'b', 'é/\n\t"', '')
const value = fc.nat(VALUES.length - 1)
const options = fc.record(
  {
    metadata: fc.constantFrom(null, 1, 'é', { nested: [{ a: null }] }),
    algorithms: fc.constantFrom(['sha512'], ['sha256'], ['sha512', 'sha1']),
    size: fc.constantFrom(4, 10, '3', null),
    integrity: fc.oneof(
      value.map(index => sri(VALUES[index])),
      fc.constantFrom(...MALFORMED),
    ),
  },
  { requiredKeys: [] },
)

async function streamed(stream) {
  const events = {}
  for (const event of ['metadata', 'integrity', 'size']) stream.on(event, fact => (events[event] = fact))
  return { data: await stream.concat(), events }
}

const verifyCounts = stats =>
  Object.fromEntries(
    Object.entries(stats).map(([name, count]) => [
      name,
      name === 'runTime' ? Object.keys(count) : name.endsWith('Time') ? count instanceof Date : count,
    ]),
  )
const orEmpty = error => (error.code === 'ENOENT' ? [] : Promise.reject(error))
const copied = async (result, dir) => [await result, fs.readFileSync(`${dir}.out`)]

// Of a stream with several algorithms, cacache stores only the first, though it reads by the strongest.
const storedOnce = given => ({
  ...given,
  algorithms: (!given.integrity && given.algorithms?.slice(0, 1)) || ['sha512'],
})

const deep = (lib, name) => require(`${lib === cacache ? 'cacache' : 'hashkeep'}/lib/${name}`)

const CALLS = {
  put: (lib, dir, step) => lib.put(dir, step.key, step.data, step.options),
  'put.stream': (lib, dir, step) =>
    streamed(lib.put.stream(dir, step.key, storedOnce(step.options)).end(step.data.length > 0 ? step.data : undefined)),
  get: (lib, dir, step) => lib.get(dir, step.key),
  'get.byDigest': (lib, dir, step) => lib.get.byDigest(dir, sri(step.data)),
  'get.byDigest, malformed': (lib, dir, step) => lib.get.byDigest(dir, MALFORMED[step.key.length % 3]),
  'get.stream': (lib, dir, step) => streamed(lib.get.stream(dir, step.key)),
  'get.stream.byDigest': (lib, dir, step) => lib.get.stream.byDigest(dir, sri(step.data)).concat(),
  'get.copy': (lib, dir, step) => copied(lib.get.copy(dir, step.key, `${dir}.out`), dir),
  'get.copy.byDigest': (lib, dir, step) => copied(lib.get.copy.byDigest(dir, sri(step.data), `${dir}.out`), dir),
  'get.info': (lib, dir, step) => lib.get.info(dir, step.key),
  'get.hasContent': (lib, dir, step) =>
    lib.get.hasContent(dir, sri(step.data)).then(found => found && { ...found, stat: found.stat.size }),
  'content/write': (lib, dir, step) => deep(lib, 'content/write')(dir, step.data, step.options),
  'content/write.stream': (lib, dir, step) =>
    streamed(
      deep(lib, 'content/write')
        .stream(dir, storedOnce(step.options))
        .end(step.data.length > 0 ? step.data : undefined),
    ),
  'content/read': (lib, dir, step) => deep(lib, 'content/read')(dir, sri(step.data)),
  'content/read.copy': (lib, dir, step) =>
    copied(deep(lib, 'content/read').copy(dir, sri(step.data), `${dir}.out`), dir),
  ls: (lib, dir) => lib.ls(dir),
  'ls.stream': async (lib, dir) => [...(await lib.ls.stream(dir).collect())].sort((a, b) => (a.key < b.key ? -1 : 1)),
  rm: (lib, dir, step) => lib.rm(dir, step.key, { time: step.options.time }),
  'rm fully': (lib, dir, step) => lib.rm.entry(dir, step.key, { removeFully: true }),
  'rm.content': (lib, dir, step) => lib.rm.content(dir, sri(step.data)),
  'rm.all': async (lib, dir) => Array.isArray(await lib.rm.all(dir)),
  'index.insert': (lib, dir, step) =>
    lib.index.insert(dir, step.key, sri(step.data), { ...step.options, size: step.data.length }),
  'index.compact': (lib, dir, step) =>
    lib.index.compact(dir, step.key, (a, b) => a.integrity === b.integrity).catch(orEmpty),
  verify: (lib, dir) => lib.verify(dir).then(verifyCounts),
  'verify with a filter': (lib, dir, step) =>
    lib.verify(dir, { filter: entry => entry.key !== step.key }).then(verifyCounts),
}

const names = [...Object.keys(CALLS), 'put', 'put', 'put', 'put.stream', 'put.stream']
const steps = fc.array(
  fc.record({ call: fc.constantFrom(...names), key, value, options, plain: fc.boolean(), ours: fc.boolean() }),
  { minLength: 10, maxLength: 40 },
)

/** All but the wording, and the system call: cacache asks for a `stat` before it opens. */
function fieldsOf(error, dir) {
  const fields = Object.entries(error).filter(([name]) => !['syscall', 'dest'].includes(name))
  // A digest that is too short names a folder in cacache, and here a file in that folder.
  const shown = field =>
    `${Array.isArray(field) ? 'list' : typeof field} ${String(field).replace(dir, '').replace(/\W-$/, '')}`
  return Object.fromEntries([['name', error.name], ...fields.map(([name, field]) => [name, shown(field)])])
}

/** Our errors may have more fields. */
function assertSame(found, expected) {
  assert.deepEqual(found, expected?.failed ? { failed: { ...found?.failed, ...expected.failed } } : expected)
}

async function outcome(lib, dir, step, index) {
  const given = {
    key: step.key,
    data: VALUES[step.value],
    options: { ...(step.plain ? {} : step.options), time: index + 1 },
  }
  const relative = item => {
    if (Array.isArray(item)) return item.map(relative)
    // cacache has a later version of ssri, with classes of its own.
    if (item?.isIntegrity || item?.isHash) return { [item.constructor.name]: relative({ ...item }) }
    if (item?.constructor !== Object) return item
    return Object.fromEntries(
      Object.entries(item).map(([name, field]) => [
        name,
        name === 'path' ? path.relative(dir, field) : relative(field),
      ]),
    )
  }
  return CALLS[step.call](lib, dir, given).then(relative, error => ({ failed: fieldsOf(error, dir) }))
}

t.test('in a folder of its own, and taking turns with cacache in one', async t => {
  const base = tempDir(t)
  let runs = 0
  let compared = 0
  const property = fc.asyncProperty(steps, async sequence => {
    const [theirs, ours, shared] = ['theirs', 'ours', 'shared'].map(name => path.join(base, `${name}${runs}`))
    runs++
    for (const [index, step] of sequence.entries()) {
      const expected = await outcome(cacache, theirs, step, index)
      assertSame(await outcome(hashkeep, ours, step, index), expected)
      assertSame(await outcome(step.ours ? hashkeep : cacache, shared, step, index), expected)
      compared++
    }
  })
  await fc.assert(property, { seed: 20, numRuns: quickOr(8, 120) })
  t.ok(compared >= quickOr(80, 1200), `${compared} calls agreed`)
})

t.test('the errors for damaged content', async t => {
  const dir = tempDir(t)
  for (const value of [2, 4]) {
    await hashkeep.put(dir, 'a', VALUES[value])
    flipBit((await hashkeep.get.info(dir, 'a')).path)
    for (const call of ['get', 'get.byDigest', 'get.stream', 'get.stream.byDigest']) {
      const step = { call, key: 'a', value, plain: true }
      const [expected, found] = [await outcome(cacache, dir, step, 0), await outcome(hashkeep, dir, step, 0)]
      assertSame(found, expected)
      t.equal(found.failed.code, 'string EINTEGRITY')
    }
  }
})

t.test('every function and deep import of cacache is there', async t => {
  const functionsOf = (object, prefix = '') =>
    Object.keys(object).flatMap(name =>
      name === 'entry' ? prefix + name : [prefix + name, ...functionsOf(object[name], `${prefix}${name}.`)],
    )
  const ours = new Set(functionsOf({ ...hashkeep, default: {} }))
  t.same(
    functionsOf(cacache).filter(name => !ours.has(name)),
    [],
  )
  for (const name of 'get put rm verify util/tmp content/read content/write'.split(' ')) {
    const names = async lib => [
      functionsOf(require(`${lib}/lib/${name}`)).sort(),
      Object.keys(await import(`${lib}/lib/${name}.js`)),
    ]
    const [[ourFunctions, ourNamed], [theirFunctions, theirNamed]] = [await names('hashkeep'), await names('cacache')]
    t.same([ourFunctions, theirNamed.filter(each => !ourNamed.includes(each))], [theirFunctions, []], name)
  }
  t.equal(require('hashkeep/lib/index.js'), hashkeep)
  const [theirIndex, ourIndex] = [require('cacache/lib/entry-index'), require('hashkeep/lib/entry-index')]
  t.same(Object.keys(ourIndex).sort(), Object.keys(theirIndex).sort())
  for (const dir of ['/a/b/', 'relative', '.', './x/../y']) {
    t.equal(ourIndex.bucketPath(dir, 'k'), theirIndex.bucketPath(dir, 'k'))
    t.equal(require('hashkeep/lib/content/path.js')(dir, sri('v')), require('cacache/lib/content/path')(dir, sri('v')))
  }
})
