// The functions on small values. Times are for one call, or for one entry of `ls` and `verify`.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { randomBytes } = require('node:crypto')
const { hasBackend, requireBackend } = require('../../test/support/servers/backends')
const { KiB, contenders, filledCache, getting, keyOf, putterOf, putting, repeat, warmedUp } = require('../workload')

const ALL = ['hashkeep', 'cacache', 'floor']
const SMALL = { count: 10_000, size: 2 * KiB }
const FEWER = { ...SMALL, count: 5000 }
const MEDIUM = { count: 2000, size: 64 * KiB }
/** cacache's verify takes more than linear time, so a larger cache would flatter the ratio. */
const VERIFIED = 2000

const filled =
  ({ count, size }) =>
  async (_dir, shared) => ({ cache: await filledCache(shared, count, size) })
const lmdb = setUp =>
  hasBackend('lmdb') && {
    lmdb: context => setUp(path => requireBackend('lmdb').open({ path, encoding: 'binary', noSync: true }), context),
  }

function getRow(name, target, load) {
  return {
    name,
    target,
    headline: true,
    watchLoop: true,
    prepare: filled(load),
    contenders: {
      ...contenders(ALL, (lib, context) =>
        getting(context, load, async key => (await lib.get(context.cache, key, { memoize: false })).data),
      ),
      ...lmdb(async (open, context) => {
        const db = open(context.scratch)
        await repeat(load.count, 100, index => db.put(keyOf(index), randomBytes(load.size)))
        return getting(context, load, key => db.get(key))
      }),
    },
  }
}

function putRow(name, target, load) {
  return {
    name,
    target,
    headline: true,
    watchLoop: true,
    contenders: {
      ...contenders(ALL, (lib, context) => putting(context, load, dir => (key, data) => lib.put(dir, key, data))),
      ...lmdb((open, context) => putting(context, load, dir => putterOf(open(dir)))),
    },
  }
}

/** cacache rewrites buckets, so it gets a folder of its own. */
const separate = (count, size) => async (_dir, shared) => ({
  ours: await filledCache(shared, count, size),
  theirs: await filledCache(shared, count, size, 'for cacache'),
})
const folderFor = (name, { ours, theirs }) => (name === 'cacache' ? theirs : ours)

/** Programs often make these calls only once, so the first call, with its loading and compiling, has a row too. */
function wholeCacheRows(name, target, prepare, reads, warmUps, call) {
  const afterCalls = calls =>
    contenders(ALL, async (...args) => {
      await repeat(args[1].slow ? 0 : calls, 1, () => call(...args))
      return () => call(...args)
    })
  return [
    { name, target, headline: true, watchLoop: true, prepare, reads, contenders: afterCalls(warmUps) },
    { name: `${name}, first call`, prepare, reads, contenders: afterCalls(0) },
  ]
}

function timeToLoad(name) {
  const source = `const start = process.hrtime.bigint(); require(${JSON.stringify(require.resolve(name))}); Number(process.hrtime.bigint() - start) / 1e6`
  return () => () => ({ ms: Number(execFileSync(process.execPath, ['-p', source])) })
}

module.exports = [
  getRow('get, 2 KiB', 8, FEWER),
  getRow('get, 2 KiB, 32 at once', 5, { ...FEWER, lanes: 32 }),
  putRow('put, 2 KiB', 4, { ...SMALL, count: 3000 }),
  putRow('put, 2 KiB, 32 at once', 2, { ...SMALL, count: 3000, lanes: 32 }),
  {
    name: 'get.stream, 2 KiB',
    target: 5,
    headline: true,
    watchLoop: true,
    prepare: filled(FEWER),
    contenders: contenders(['hashkeep', 'cacache'], (lib, context) =>
      getting(context, FEWER, key => lib.get.stream(context.cache, key, { memoize: false }).concat()),
    ),
  },
  getRow('get, 64 KiB', 3, MEDIUM),
  putRow('put, 64 KiB', 2.5, { ...MEDIUM, count: 1000 }),
  {
    name: 'index.compact, no change',
    target: 10,
    headline: true,
    watchLoop: true,
    prepare: separate(3000, 10),
    contenders: contenders(ALL, (lib, context, name) =>
      warmedUp(context, 3000, 1, async index =>
        assert.ok((await lib.index.compact(folderFor(name, context), keyOf(index), () => true)).length === 1),
      ),
    ),
  },
  ...wholeCacheRows(
    'ls, 10,000 entries',
    3.5,
    filled(SMALL),
    ['cache'],
    2,
    async (lib, { cache }) => Object.keys(await lib.ls(cache)).length,
  ),
  ...wholeCacheRows(
    'verify, 2,000 small entries',
    30,
    separate(VERIFIED, 2 * KiB),
    ['ours', 'theirs'],
    1,
    async (lib, context, name) => (await lib.verify(folderFor(name, context))).totalEntries,
  ),
  {
    name: 'memoized get, 2 KiB',
    target: 1.5,
    prepare: filled(FEWER),
    contenders: {
      ...contenders(['hashkeep', 'cacache'], (lib, context) => {
        const keys = Array.from({ length: 100 }, (_, index) => keyOf(index))
        return warmedUp(context, 1e5, 1, index => lib.get(context.cache, keys[index % keys.length], { memoize: true }))
      }),
      'copying the bytes alone': context => {
        const data = randomBytes(SMALL.size)
        return warmedUp(context, 1e5, 1, () => Buffer.from(data))
      },
    },
  },
  {
    name: 'require',
    target: 1,
    headline: true,
    contenders: { hashkeep: timeToLoad('../..'), cacache: timeToLoad('cacache') },
  },
]
