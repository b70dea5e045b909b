// Hits of the memo.
const { randomBytes } = require('node:crypto')
const { KiB, MiB, contenders, keyOf, repeat, warmedUp } = require('../workload')

const KEYS = Array.from({ length: 20 }, (_, index) => keyOf(index))
const metadata = {
  time: 1,
  url: KEYS[0],
  reqHeaders: { accept: '*/*' },
  resHeaders: { etag: 'abc', 'content-type': 'application/json' },
}

const filledWith = size => async cache => {
  await repeat(KEYS.length, 1, index => require('../..').put(cache, KEYS[index], randomBytes(size), { metadata }))
  return { cache }
}

const hitting = (options, count = 10_000) =>
  contenders(['hashkeep', 'cacache'], (lib, context) =>
    warmedUp(context, count, 1, index => lib.get(context.cache, KEYS[index % KEYS.length], options)),
  )

module.exports = [
  { name: 'memoized get, 2 KiB', prepare: filledWith(2 * KiB), contenders: hitting({ memoize: true }) },
  {
    name: 'memoized get, 1 MiB',
    prepare: filledWith(MiB),
    contenders: {
      hashkeep: hitting({ memoize: true }, 200).hashkeep,
      'with copy: false': hitting({ memoize: true, copy: false }).hashkeep,
      cacache: hitting({ memoize: true }).cacache,
    },
  },
  ...[
    ['2 KiB', 2 * KiB],
    ['1 MiB', MiB],
  ].map(([label, size]) => ({
    name: `memoized get, ${label}, copy: false`,
    target: 0.9,
    prepare: filledWith(size),
    contenders: hitting({ memoize: true, copy: false }),
  })),
  {
    name: "get with memoize: 'fresh', 2 KiB",
    target: 40,
    prepare: filledWith(2 * KiB),
    contenders: {
      hashkeep: context => {
        const cache = require('../..').openCache(context.cache, { memoize: 'fresh' })
        return warmedUp(context, 1000, 1, index => cache.get(KEYS[index % KEYS.length]))
      },
      'cacache, from disk': hitting({ memoize: false }).cacache,
    },
  },
]
