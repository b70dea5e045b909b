const { randomBytes } = require('node:crypto')
const fs = require('node:fs')
const path = require('node:path')
const cacache = require('cacache')
const t = require('tap')
const { fileStore } = require('../../../dist/remote/stores')
const { conforms, inProcess, namesIn, read, streamOf, tempFolder, toArray } = require('./helpers')
const { FULL_ONLY } = require('../../support/quick')

t.test('conformance', FULL_ONLY, async t => {
  const folder = tempFolder(t)
  await conforms(t, { open: () => fileStore(folder) })
  t.same(fs.readdirSync(path.join(folder, 'tmp')), [], 'failed and aborted puts leave no temp file')
})

t.test('reads a folder that cacache wrote', async t => {
  const folder = tempFolder(t)
  await cacache.put(folder, 'key', 'value')
  fs.writeFileSync(path.join(folder, 'tmp', 'unfinished'), '')
  const store = fileStore(folder)
  const [content] = await toArray(store.list('content-v2/'))
  t.equal(content.size, 5)
  t.equal(String(await read(store, content.name)), 'value')
  t.same(
    (await namesIn(store)).map(name => name.split('/')[0]),
    ['CACHEDIR.TAG', 'content-v2', 'index-v5'],
  )
})

t.test('reading creates nothing, and a folder is not an object', async t => {
  const folder = tempFolder(t)
  const missing = fileStore(path.join(folder, 'missing'))
  t.equal(await missing.get('a/b'), undefined)
  t.same(await namesIn(missing), [])
  t.same(fs.readdirSync(folder), [])
  const store = fileStore(folder)
  await store.put('a/b', Buffer.from('x'))
  t.same([await store.get('a'), await store.has('a'), await store.get('a/b/c')], [undefined, false, undefined])
})

t.test(
  'a read-only folder can be read, and refuses a put with the system error',
  { skip: !process.getuid, ...FULL_ONLY },
  async t => {
    const folder = tempFolder(t)
    fs.writeFileSync(path.join(folder, 'a'), 'value', { mode: 0o444 })
    fs.chmodSync(folder, 0o555)
    const output = await inProcess(`
    if (process.getuid() === 0) process.setuid(65534)
    const store = stores.fileStore(${JSON.stringify(folder)})
    console.log(await store.has('a'), await store.put('b', Buffer.alloc(1)).catch(error => error.code))`)
    fs.chmodSync(folder, 0o755)
    t.equal(output, 'true EACCES')
  },
)

t.test('no name leaves the root', async t => {
  const folder = tempFolder(t)
  const store = fileStore(path.join(folder, 'root'))
  fs.writeFileSync(path.join(folder, 'outside'), 'x')
  for (const name of [
    '../outside',
    'a/../../outside',
    `${folder}/outside`,
    '..\\outside',
    '',
    '.',
    'a//b',
    'a\0',
    'tmp/a',
    7,
  ]) {
    for (const call of [store.get(name), store.has(name), store.delete(name), store.put(name, Buffer.alloc(1))]) {
      await t.rejects(call, { code: 'EUNSAFEPATH' })
    }
  }
  for (const prefix of ['../', '/', 'a/../../']) await t.rejects(namesIn(store, prefix), { code: 'EUNSAFEPATH' })
  t.same(fs.readdirSync(folder), ['outside'])
})

t.test('a stream that is stopped or aborted closes its file', { skip: !fs.existsSync('/proc/self/fd') }, async t => {
  const store = fileStore(tempFolder(t))
  await store.put('large', randomBytes(3_000_000))
  const openFiles = () => fs.readdirSync('/proc/self/fd').length
  const before = openFiles()
  await (await store.get('large'))[Symbol.asyncIterator]().return()
  for await (const chunk of await store.get('large')) if (chunk) break
  const controller = new AbortController()
  await store.get('large', { signal: controller.signal })
  controller.abort()
  await read(store, 'large')
  t.equal(openFiles(), before)
})

t.test('bad input', async t => {
  const store = fileStore(tempFolder(t))
  t.throws(() => fileStore(''), { code: 'EBADOPTION' })
  await t.rejects(store.put('a', 'text'), { code: 'EBADDATA' })
  await t.rejects(store.put('a', streamOf('text')), { code: 'EBADDATA' })
  await t.rejects(store.put('a', Buffer.alloc(2), { size: 3 }), { code: 'EBADSIZE' })
  await t.rejects(store.put('a', streamOf(Buffer.alloc(2)), { size: 3 }), { code: 'EBADSIZE' })
  await t.rejects(store.put('a', streamOf(Buffer.alloc(4)), { size: 3 }), { code: 'EBADSIZE' })
  await t.rejects(store.put('a', Buffer.alloc(2), { expires: NaN }), { code: 'EBADOPTION' })
  t.equal(await store.has('a'), false)
  await store.close()
  await t.rejects(store.get('a'), { code: 'ECLOSED' })
})
