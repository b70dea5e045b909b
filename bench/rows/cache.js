// The Cache object and the Keyv adapter.
const { randomBytes } = require('node:crypto')
const path = require('node:path')
const { KiB, filledCache, getting, keyOf, putterOf, putting, repeat } = require('../workload')

const LOAD = { count: 3000, size: 2 * KiB }
const hashkeep = () => require('../..')

const KEYV_STORES = {
  hashkeep: dir => new (require('hashkeep/keyv').KeyvHashkeep)(dir),
  // With its default delay of 100 ms, a set waits that long for its write.
  'keyv-file': dir => new (require('keyv-file').KeyvFile)({ filename: path.join(dir, 'store.json'), writeDelay: 0 }),
}

function keyvRow(name, count, work) {
  const setUp =
    open =>
    async ({ scratch }) => {
      const keyv = new (require('keyv').Keyv)(open(scratch))
      const value = randomBytes(KiB).toString('hex')
      await repeat(2000, 2000, index => keyv.set(keyOf(index), value + index))
      return () => repeat(count, 1, index => work(keyv, index, value))
    }
  return {
    name,
    contenders: Object.fromEntries(Object.entries(KEYV_STORES).map(([store, open]) => [store, setUp(open)])),
  }
}

/** The processor time of `miss` for new keys, which counts the thread pool's work and no waiting. */
function missing(miss) {
  return async ({ scratch }) => {
    const values = Array.from({ length: LOAD.count }, () => randomBytes(LOAD.size))
    const fill = async name => {
      const cache = hashkeep().openCache(path.join(scratch, name))
      const start = process.cpuUsage()
      await repeat(LOAD.count, 1, index => miss(cache, keyOf(index), values[index]))
      const { user, system } = process.cpuUsage(start)
      return { ms: (user + system) / 1000 / LOAD.count }
    }
    await fill('warm')
    return () => fill('timed')
  }
}

module.exports = [
  {
    name: 'cache.get, 2 KiB',
    target: 0.9,
    watchLoop: true,
    prepare: async (_dir, shared) => ({ cache: await filledCache(shared, 10_000, LOAD.size) }),
    contenders: {
      hashkeep: context => {
        const cache = hashkeep().openCache(context.cache)
        return getting(context, LOAD, async key => (await cache.get(key)).data)
      },
      'get()': context => {
        const { get } = hashkeep()
        return getting(context, LOAD, async key => (await get(context.cache, key)).data)
      },
    },
  },
  {
    name: 'cache.put, 2 KiB',
    target: 0.9,
    watchLoop: true,
    contenders: {
      hashkeep: context => putting(context, LOAD, dir => putterOf(hashkeep().openCache(dir))),
      'put()': context => putting(context, LOAD, dir => hashkeep().put.bind(undefined, dir)),
    },
  },
  {
    name: 'cache.fetch of a missing key, 2 KiB, processor time',
    // At most 2.5 times as long.
    target: 0.4,
    contenders: {
      hashkeep: missing((cache, key, value) => cache.fetch(key, async () => value)),
      'get and put': missing(async (cache, key, value) => (await cache.get(key)) ?? cache.put(key, value)),
    },
  },

  keyvRow('Keyv set, 2 KiB, among 2,000', 100, (keyv, index, value) => keyv.set(keyOf(index), index + value)),
  keyvRow('Keyv get, 2 KiB, among 2,000', 2000, (keyv, index) => keyv.get(keyOf(index))),
]
