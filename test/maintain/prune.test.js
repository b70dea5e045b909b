const fs = require('node:fs')
const path = require('node:path')
const cacache = require('cacache')
const t = require('tap')
const hashkeep = require('../..')
const { bucketPath } = require('../../dist/api/deep/entry-index')
const { newCache } = require('../support/cache')
const {
  backdate,
  blobsIn,
  bytes,
  du,
  filesIn,
  fingerprint,
  sri,
  tempDir,
  tempIn,
  walk,
  writeFiles,
} = require('../support/files')
const { intercepting, recordCalls, systemError } = require('../support/hooks')
const { run, times } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')

const DAY = 86_400_000
const keysIn = async dir => Object.keys(await hashkeep.ls(dir)).sort()

async function putAged(lib, dir, key, data, days) {
  await lib.put(dir, key, data, { time: Date.now() - days * DAY })
  backdate((await lib.get.info(dir, key)).path, days * DAY)
}

t.test('it removes expired entries, orphans, old entries, then the least recently used', async t => {
  // Large, so that the room that folders take on this file system decides nothing.
  const dir = tempDir(t)
  await hashkeep.put(dir, 'expired', bytes(1_000_000, 'expired'), { ttl: 0 })
  await hashkeep.put(dir, 'k1', bytes(1_000_000, 'overwritten'))
  await putAged(cacache, dir, 'ancient', bytes(1_000_000, 'ancient'), 40)
  for (let days = 1; days <= 8; days++) await putAged(cacache, dir, `k${days}`, bytes(1_000_000, days), days)
  await putAged(cacache, dir, 'shares', bytes(1_000_000, 1), 1)
  await hashkeep.get.byDigest(dir, sri(bytes(1_000_000, 8)))
  await hashkeep.get(dir, 'k7')
  const options = { maxSize: '4.5MB', maxAge: '30d', filter: entry => entry.key !== 'shares' }
  const [sizeBefore, before] = [du(dir), fingerprint(dir)]
  const preview = await hashkeep.prune(dir, { ...options, dryRun: true })
  t.same(fingerprint(dir), before, 'a dry run changes nothing')
  const report = await hashkeep.prune(dir, options)
  t.same(await keysIn(dir), ['k1', 'k2', 'k7', 'k8'])
  t.match(report, {
    removedBy: { expired: 1, filtered: 1, maxAge: 1, maxSize: 4 },
    removedContent: 7,
    keptEntries: 4,
    sizeAfter: du(dir),
    failures: [],
  })
  t.ok(Math.abs(report.sizeBefore - sizeBefore) <= 4096 && report.sizeAfter <= 4_500_000)
  t.same({ ...preview, dryRun: false }, report)
  t.same(
    walk(dir).filter(
      name => fs.statSync(path.join(dir, name)).isDirectory() && walk(path.join(dir, name)).length === 0,
    ),
    [],
  )
  t.match(await cacache.verify(dir), { verifiedContent: 4, reclaimedCount: 0, missingContent: 0 })
})

t.test('it reads no content, rewrites no unchanged bucket, and takes records before their blobs', async t => {
  const dir = tempDir(t)
  await putAged(hashkeep, dir, 'old', 'old', 9)
  await Promise.all(times(2, () => hashkeep.put(dir, 'kept', 'kept')))
  const { ino, mtimeMs } = fs.statSync(bucketPath(dir, 'kept'))
  const calls = await recordCalls(() => hashkeep.prune(dir, { maxAge: '1d' }))
  t.same(
    calls.filter(({ name, path }) => name === 'open' && path.includes('content-v2')),
    [],
  )
  t.same(
    calls.filter(({ name }) => name === 'rename').map(call => path.relative(dir, call.path).split(path.sep)[0]),
    ['index-v5', 'hashkeep-v1', 'content-v2', 'hashkeep-v1'],
  )
  t.match(fs.statSync(bucketPath(dir, 'kept')), { ino, mtimeMs })
})

t.test('an entry that is read during the prune stays, and the next oldest goes', async t => {
  const dir = tempDir(t)
  for (const days of [1, 2, 3]) await putAged(hashkeep, dir, `k${days}`, bytes(100_000, days), days)
  let read
  const readLate = async (name, [file], proceed) => {
    if (name === 'mkdir' && file.includes('locks/index-')) await (read ??= hashkeep.get(dir, 'k3'))
    return proceed()
  }
  await intercepting(readLate, () => hashkeep.prune(dir, { maxSize: 300_000 }))
  t.same(await keysIn(dir), ['k1', 'k3'])
})

t.test("grace spares young orphans and other programs' temp files", async t => {
  const dir = tempDir(t)
  await putAged(cacache, dir, 'old', 'old', 1)
  await cacache.put(dir, 'young', 'young')
  for (const key of ['old', 'young']) await cacache.rm(dir, key)
  writeFiles(dir, { 'tmp/0a1b2c3d': '', 'tmp/git-cloneabc123/deep/young': '' })
  for (const name of ['0a1b2c3d', 'git-cloneabc123', 'git-cloneabc123/deep']) backdate(path.join(dir, 'tmp', name), DAY)
  t.match(await hashkeep.prune(dir, { grace: '5m' }), { removedContent: 1, removedTemp: 1 })
  t.same([String(await hashkeep.get.byDigest(dir, sri('young'))), tempIn(dir)[0]], ['young', 'git-cloneabc123'])
  await hashkeep.prune(dir)
  t.same(walk(dir), ['CACHEDIR.TAG'])
})

t.test('what cannot be deleted is reported, and the rest goes', async t => {
  const dir = tempDir(t)
  for (const key of ['a', 'b']) await hashkeep.put(dir, key, key)
  const stuck = bucketPath(dir, 'a')
  const refuse = (name, [file], proceed) =>
    name === 'rename' && file === stuck ? Promise.reject(systemError('EACCES')) : proceed()
  t.match(await intercepting(refuse, () => hashkeep.prune(dir, { maxSize: 0 })), {
    removedEntries: 1,
    failures: [{ path: stuck, code: 'EACCES' }],
  })
  t.equal(String((await hashkeep.get(dir, 'a')).data), 'a')
})

t.test('it frees space when nothing can be created', async t => {
  const dir = tempDir(t)
  for (let index = 0; index < 40; index++) await putAged(hashkeep, dir, `k${index}`, `v${index}`, index)
  const isCreation = (name, [, flags]) => name === 'mkdir' || name === 'write' || (name === 'open' && /^w/.test(flags))
  const full = (name, args, proceed) => (isCreation(name, args) ? Promise.reject(systemError('ENOSPC')) : proceed())
  t.match(await intercepting(full, () => hashkeep.prune(dir, { maxAge: 1.5 * DAY })), {
    removedEntries: 38,
    removedContent: 38,
  })
  t.same([await keysIn(dir), blobsIn(dir).length], [['k0', 'k1'], 2])
})

t.test('on a disk that is really full', async t => {
  const mountPoint = fs.mkdtempSync(path.join(require('node:os').tmpdir(), 'hashkeep-'))
  const mounted = await run('mount', ['-t', 'tmpfs', '-o', 'size=2m,nr_inodes=150', 'tmpfs', mountPoint]).catch(
    () => false,
  )
  t.teardown(async () => {
    if (mounted) await run('umount', [mountPoint])
    fs.rmdirSync(mountPoint)
  })
  if (!mounted) return t.pass('needs the right to mount', { skip: true })
  await hashkeep.put(mountPoint, 'k', 'old')
  await t.rejects(hashkeep.put(mountPoint, 'k', bytes(3_000_000)), { code: 'ENOSPC' })
  t.same([String((await hashkeep.get(mountPoint, 'k')).data), tempIn(mountPoint)], ['old', []])
  const fill = async () => {
    for (let index = 0; index < 200; index++) await hashkeep.put(mountPoint, `k${index}`, `v${index}`)
  }
  await t.rejects(fill, { code: 'ENOSPC' })
  t.ok((await hashkeep.prune(mountPoint, { maxSize: 20_000 })).removedEntries > 10)
  await t.resolves(hashkeep.put(mountPoint, 'k', 'new'))
})

t.test('it reports progress, stops on a signal, and leaves a missing folder missing', async t => {
  const dir = tempDir(t)
  await Promise.all(times(20, index => hashkeep.put(dir, `k${index}`, `v${index}`)))
  const abort = new AbortController()
  const onProgress = ({ phase }) => phase === 'removing records' && abort.abort()
  await t.rejects(hashkeep.prune(dir, { maxSize: 0, signal: abort.signal, onProgress }), { name: 'AbortError' })
  const left = await keysIn(dir)
  t.ok(left.length > 0 && left.length < 20)
  for (const key of left) await hashkeep.get(dir, key)
  t.same(walk(path.join(dir, 'hashkeep-v1/locks')), [])
  await hashkeep.prune(path.join(dir, 'absent'))
  t.notOk(fs.existsSync(path.join(dir, 'absent')))
})

t.test("prune, trimming and clear leave a person's own files in tmp", async t => {
  const dir = tempDir(t)
  const own = ['20240101', 'Photos/a', 'backup/a', 'myDocs/a', 'notes.txt', 'report-20240101']
  const cacaches = ['9f3a00c1', 'npm-9f3a00c1', crypto.randomUUID(), 'x7Qk2b/a']
  writeFiles(path.join(dir, 'tmp'), Object.fromEntries([...own, ...cacaches].map(name => [name, 'text'])))
  for (const name of ['Photos', 'backup', 'x7Qk2b']) fs.chmodSync(path.join(dir, 'tmp', name), 0o700)
  for (const name of tempIn(dir)) backdate(path.join(dir, 'tmp', name), DAY)
  const cache = hashkeep.openCache(dir, { maxSize: '1MB' })
  await cache.put('k', 'value')
  await cache.flush()
  t.same(filesIn(path.join(dir, 'tmp')), own)
  await cache.prune({ maxSize: 0 })
  await cache.clear()
  t.same([filesIn(path.join(dir, 'tmp')), (await cache.usage()).reclaimableSize], [own, 0])
})

t.test('a sweep deletes files only after it has released the locks that writers wait for', async t => {
  const dir = tempDir(t)
  for (const key of times(40, String)) await hashkeep.put(dir, key, key)
  const calls = await recordCalls(() => hashkeep.prune(dir, { maxSize: '1B', grace: 0 }))
  const deleted = calls
    .filter(({ name, path }) => name === 'unlink' && /locks.*hk\.[^/]*$/.test(path))
    .map(call => call.path)
  t.equal(deleted.length, 80)
  t.same(
    deleted.filter(file => /(index|content)-[0-9a-f][/\\]/.test(file)),
    [],
  )
  t.same(
    filesIn(dir).filter(name => name.includes('locks')),
    [],
  )
})

t.test('a file that was moved away and cannot be deleted is reported', FULL_ONLY, async t => {
  const calls = { prune: cache => cache.prune(), verify: cache => cache.verify(), clear: cache => cache.clear() }
  for (const [name, call] of Object.entries(calls)) {
    // Windows does not move a folder that holds an open file.
    for (const canMoveFolders of [true, false]) {
      const cache = newCache(t)
      await cache.put('k', 'value')
      await cache.delete('k')
      const failing = (name, [file], proceed) => {
        if (name === 'unlink' && /locks.*hk\.[^/]*$/.test(file)) throw systemError('EIO', name)
        if (name === 'rename' && !canMoveFolders && /(index|content)-[0-9a-f][/\\]hk\.[^/\\]*$/.test(file))
          throw systemError('EPERM', name)
        return proceed()
      }
      const outcome = await intercepting(failing, () => call(cache)).catch(error => ({ failures: [error] }))
      t.same([...new Set(outcome.failures.map(({ code }) => code))], ['EIO'], `${name}, ${canMoveFolders}`)
      t.match(await cache.prune(), { failures: [] })
      t.same(
        filesIn(cache.dir).filter(name => name.includes('locks')),
        [],
      )
    }
  }
})
