// On FUSE, a file that is deleted while open stays under a hidden name until it is closed.
const { spawnSync } = require('node:child_process')
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { bytes, sri, tempDir, walk } = require('../support/files')
const { run, script, until } = require('../support/processes')
const { findProgram } = require('../support/servers/process')
const { needs } = require('../support/servers/require')

t.test('a file that lingers blocks nobody', needs(findProgram('bindfs'), 'bindfs'), async t => {
  const [backing, mount] = [tempDir(t), tempDir(t)]
  await run('bindfs', [backing, mount])
  t.teardown(() => spawnSync('fusermount3', ['-uz', mount]))
  const lingering = () => walk(backing).filter(name => name.includes('.fuse_hidden'))
  const cache = hashkeep.openCache(mount)
  const large = bytes(20_000_000)
  await cache.put('large', large)
  const chunks = cache.stream('large')[Symbol.asyncIterator]()
  const read = [(await chunks.next()).value]
  const lease = await cache.use('lease', folder => fs.writeFileSync(path.join(folder, 'file'), 'text'))
  const fd = fs.openSync(path.join(lease.path, 'file'))

  await cache.delete('large')
  t.match(await cache.prune(), { removedContent: 1, failures: { length: 0 } })
  await lease.release()
  t.equal(lingering().length, 2)
  const useAll = async (hashkeep, dir) => {
    const cache = hashkeep.openCache(dir)
    await cache.put('other', 'value')
    await (await cache.use('lease', () => {})).release()
    return [(await cache.verify()).totalEntries, (await cache.prune()).failures]
  }
  t.same(
    [await useAll(hashkeep, mount), await script(useAll, mount)],
    [
      [1, []],
      [1, []],
    ],
  )

  for await (const chunk of chunks) read.push(chunk)
  t.equal(sri(Buffer.concat(read)), sri(large))
  fs.closeSync(fd)
  await until(() => lingering().length === 0)
  await cache.prune()
  t.notOk(fs.existsSync(path.join(backing, 'hashkeep-v1')), 'and nothing stays once it is closed')
})
