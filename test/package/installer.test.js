// The installer in recipes/, which the benchmark also runs.
const { once } = require('node:events')
const fs = require('node:fs')
const http = require('node:http')
const path = require('node:path')
const { gzipSync } = require('node:zlib')
const t = require('tap')
const { projectWith, textOf } = require('../support/examples')
const { filesIn, sri, writeFiles } = require('../support/files')
const { run } = require('../support/processes')
const { tarOf } = require('../support/tar')

t.test('the installer', async t => {
  const archiveOf = name => gzipSync(tarOf([{ path: 'package/index.js', body: name }]))
  const requests = []
  const server = http.createServer(({ url }, response) => requests.push(url) && response.end(archiveOf(url.slice(1))))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  const locked = (name, more) => ({
    resolved: `http://127.0.0.1:${server.address().port}/${name}`,
    integrity: sri(archiveOf(name)),
    ...more,
  })
  const cwd = projectWith(t, { 'install.mjs': textOf('recipes/install.mjs') })
  const install = async (project, packages) => {
    writeFiles(cwd, { [`${project}/package-lock.json`]: JSON.stringify({ packages }) })
    await run(process.execPath, ['install.mjs', project, 'store'], { cwd })
    const folder = path.join(cwd, project, 'node_modules')
    return Object.fromEntries(filesIn(folder).map(file => [file, fs.readFileSync(path.join(folder, file), 'utf8')]))
  }
  const packages = {
    '': {},
    'node_modules/a': locked('a'),
    'node_modules/a/node_modules/b': locked('b'),
    'node_modules/b': locked('b', { optional: true, os: [process.platform], cpu: ['!none'] }),
    'node_modules/other-os': locked('other-os', { optional: true, os: [`!${process.platform}`] }),
    'node_modules/other-cpu': locked('other-cpu', { optional: true, cpu: ['none'] }),
  }
  const expected = { 'a/index.js': 'a', 'a/node_modules/b/index.js': 'b', 'b/index.js': 'b' }
  t.same(await install('first', packages), expected)
  t.same(await install('second', packages), expected)
  t.same(requests.sort(), ['/a', '/b'], 'each archive is loaded once')
  await t.rejects(install('third', { 'node_modules/../../out': locked('a') }), /is outside node_modules/)
})
