const { constants } = require('node:buffer')
const fs = require('node:fs')
const t = require('tap')
const hashkeep = require('../..')
const { newCache } = require('../support/cache')
const { openIn, tempDir } = require('../support/files')
const { cli } = require('../support/processes')

t.test(
  'a value that no Buffer can hold is ETOOLARGE',
  { skip: constants.MAX_LENGTH > 2 ** 32 && 'this Node has no such limit' },
  async t => {
    const cache = newCache(t)
    const { path, integrity } = await cache.put('k', 'grows')
    fs.truncateSync(path, 4.4e9)
    for (const read of [
      () => cache.get('k'),
      () => hashkeep.get(cache.dir, 'k'),
      () => hashkeep.get.byDigest(cache.dir, integrity),
    ])
      await t.rejects(read, { code: 'ETOOLARGE', message: /stream/ })
    t.same(openIn(cache.dir), [])
  },
)

t.test('a value that no string can hold is ETOOLARGE, and no miss', async t => {
  const [cache, file] = [newCache(t), `${tempDir(t)}/zeros`]
  fs.writeFileSync(file, '')
  fs.truncateSync(file, 540e6)
  await cache.putFile('k', file)
  await t.rejects(cache.json().get('k'), { code: 'ETOOLARGE' })
  t.match(await cli(['get', 'k', '--json', '--cache', cache.dir]), {
    code: 1,
    stdout: /^$/,
    stderr: /ETOOLARGE.* -o\n$/,
  })
})
