const fs = require('node:fs')
const path = require('node:path')
const { pathToFileURL } = require('node:url')
const t = require('tap')
const { storeFromUrl } = require('../../../dist/remote/stores')
const { everythingIn, failureOf, inProcess, tempFolder } = require('./helpers')
const { FULL_ONLY } = require('../../support/quick')

const dist = path.join(__dirname, '..', '..', '..', 'dist')

t.test('labels hold no credentials', async t => {
  const labels = {
    's3://key:secret@bucket': 's3://bucket',
    's3://key:secret@bucket/a%20b/c/?region=x&endpoint=http://127.0.0.1:1':
      's3://bucket/a b/c?endpoint=http://127.0.0.1:1',
    'redis://user:secret@127.0.0.1': 'redis://127.0.0.1:6379',
    'rediss://:secret@[::1]:1/3': 'rediss://[::1]:1/3',
    'HTTPS://secret@127.0.0.1/cache/': 'https://127.0.0.1/cache',
    'http://user:secret@127.0.0.1:1': 'http://127.0.0.1:1',
    'file:/var/my%20cache': 'file:///var/my%20cache',
  }
  for (const [url, label] of Object.entries(labels)) t.equal(storeFromUrl(url).label, label)
})

t.test('a file: URL names a folder', async t => {
  const folder = path.join(tempFolder(t), 'my cache')
  await storeFromUrl(pathToFileURL(folder).href).put('a', Buffer.from('value'))
  t.equal(fs.readFileSync(path.join(folder, 'a'), 'utf8'), 'value')
})

t.test('a bad URL is EBADURL and is never quoted', async t => {
  const urls = [
    undefined,
    'hunter2',
    'hunter2:a@host',
    'ftp://user:hunter2@host',
    's3://key:hunter2/more@bucket',
    's3://key:12/hunter2@bucket',
    's3://hunter2@bucket',
    's3://key:hunter2%@bucket',
    's3://bucket:9000/a',
    's3://bucket/a//b',
    's3:///a',
    's3://bucket?secret=hunter2',
    's3://bucket?endpoint=http://a:hunter2%40host',
    's3://bucket?endpoint=host:9000',
    'redis://hunter2@host',
    'redis://:hunter2@host/db',
    'redis://:hunter2@host/1?cluster=true',
    'redis://:hunter2@host?cluster=yes',
    'https://a/hunter2@host',
    'https://user:1#hunter2@host',
    'https://host?token=hunter2',
    'file:relative',
    'file://user:hunter2@host/a',
    'file:///a#b',
  ]
  for (const url of urls) {
    const error = await failureOf((async () => storeFromUrl(url))())
    t.equal(error.code, 'EBADURL', String(url))
    t.notMatch(everythingIn(error), 'hunter2')
  }
})

t.test('peers load on first use, and a missing one names its install command', FULL_ONLY, async t => {
  const copy = tempFolder(t)
  fs.cpSync(dist, copy, { recursive: true })
  fs.mkdirSync(path.join(copy, 'node_modules'))
  for (const name of Object.keys(require('../../../package.json').dependencies))
    fs.symlinkSync(path.join(dist, '../node_modules', name), path.join(copy, 'node_modules', name))
  const output = await inProcess(
    `
    const { storeFromUrl } = require(${JSON.stringify(path.join(copy, 'remote', 'stores.js'))})
    for (const url of ['s3://key:secret@bucket?endpoint=http://127.0.0.1:1', 'redis://127.0.0.1:1']) {
      const store = storeFromUrl(url)
      await store.get('a').catch(error => console.log(error.code, error.message.split('. ')[1]))
      await store.close()
    }`,
    { NODE_PATH: '' },
  )
  const remedy = 'EMISSINGPEER Install it, with -g if hashkeep is global: npm install'
  t.equal(output, `${remedy} @aws-sdk/client-s3\n${remedy} ioredis`)
})

t.test('declarations import no optional package', async t => {
  const folder = path.join(dist, 'remote')
  const files = fs.readdirSync(folder, { recursive: true }).filter(file => file.endsWith('.d.ts'))
  const importing = file =>
    /(from |import\()['"](ioredis|keyv|@aws-sdk)/.test(fs.readFileSync(path.join(folder, file), 'utf8'))
  t.ok(files.length > 0)
  t.same(files.filter(importing), [])
})
