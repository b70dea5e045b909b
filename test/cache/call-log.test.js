const t = require('tap')
const { withoutCredentials } = require('../../dist/cache/calls/log')
const { tempDir } = require('../support/files')
const { run } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')

t.test('a key loses the parts of a URL that may be secret', async t => {
  for (const [key, shown] of [
    ['plain key?', 'plain key?'],
    ['https://host/@scope/name', 'https://host/@scope/name'],
    ['ns:https://me:SECRET@host/a?sig=SECRET', 'ns:https://***@host/a?***'],
    ['https://SECRET@host/a#SECRET', 'https://***@host/a#***'],
    ['https://me:SE/C@RET@host/a', 'https://***@host/a'],
    ['https://me:SEC?RET@host/a', 'https://***'],
    ['https://host:1/a?mail=a@b&token=SECRET', 'https://***'],
    ['/path?token=SECRET', '/path?***'],
    ['/path?token=SECRET&next=https://host', '/path?***'],
  ])
    t.equal(withoutCredentials(key), shown)
})

t.test('NODE_DEBUG=hashkeep logs each call, and no secret', FULL_ONLY, async t => {
  const calls = async (dist, dir) => {
    const cache = require(dist).openCache(dir).namespace('n')
    await cache.put('k', 'SECRET', { metadata: 'SECRET' })
    await cache.get('k')
    await cache.has('%s\n\u009b\u202e\u007f')
    await cache.getMany(['k', 'x'])
    await cache.fetch('k', () => 'SECRET')
    await cache.fetch('x', () => 'SECRET')
    await cache.fetch('http://me:SECRET@h/', () => Promise.reject(new Error('SECRET'))).catch(() => {})
    await cache.put('k', 'SECRET', { ttl: 'SECRET' }).catch(() => {})
    await cache.putMany([{ key: 'm', data: 'SECRET' }])
    await cache.fetch(await cache.store(Buffer.alloc(0), { algorithm: 'md5', name: 'a' }), () => 'SECRET')
    await cache.clear()
  }
  const args = ['-e', `(${calls})(...process.argv.slice(1))`, require.resolve('../..'), tempDir(t)]
  const { stderr } = await run(process.execPath, args, { env: { ...process.env, NODE_DEBUG: 'hashkeep' } })
  t.same(
    stderr
      .replace(/^HASHKEEP \d+: (.*) [\d.]+ ms$/gm, '$1')
      .trim()
      .split('\n'),
    [
      'put "n:k" ok',
      'get "n:k" hit',
      'has "n:%s\\n\\u009b\\u202e\\u007f" miss',
      'getMany "n:k" "n:x" found 1 of 2',
      'fetch "n:k" hit',
      'fetch "n:x" miss, loaded',
      'fetch "n:http://***@h/" failed',
      'put "n:k" failed EBADOPTION',
      'putMany "n:m" ok',
      'store ok',
      'fetch "n:md5://d41d8cd98f00b204e9800998ecf8427e/a" hit',
      'clear ok',
    ],
  )
})
