// The recipes for GitHub Actions, systemd and express-session.
const { once } = require('node:events')
const fs = require('node:fs')
const path = require('node:path')
const { setTimeout: sleep } = require('node:timers/promises')
const { promisify } = require('node:util')
const t = require('tap')
const { watchedStore } = require('../support/stores')
const { examplesIn, projectWith, textOf } = require('../support/examples')
const { tempDir, writeFiles } = require('../support/files')
const { needsHosts, requireHost } = require('../support/hosts')
const { listen } = require('../support/http')
const { CLI, run, start } = require('../support/processes')
const { PROGRAMS } = require('../support/servers/process')
const { needs } = require('../support/servers/require')

const ACTIONLINT = path.join(PROGRAMS, 'actionlint/bin/actionlint')

t.test('actionlint finds no fault in the job', needs(fs.existsSync(ACTIONLINT), 'actionlint'), async t => {
  const source = textOf('recipes/github-actions.yaml')
  const lint = input => run(ACTIONLINT, ['-'], { input })
  t.equal((await lint(source)).stdout, '')
  await t.rejects(lint(source.replace('github.ref', 'github.reff')), 'a misspelt name is a fault')
})

t.test("the systemd unit's command serves with the guide's two files", async t => {
  const [config, channels] = examplesIn(textOf('docs/team-server.md'), ['yaml']).map(({ source }) => source)
  const root = writeFiles(tempDir(t), { 'etc/hashkeep/server.yaml': config, 'etc/hashkeep/channels.yaml': channels })
  const [, ...words] = /^ExecStart=(.*)/m.exec(textOf('recipes/hashkeep.service'))[1].split(' ')
  const args = words.map(word => (word.startsWith('/') ? root + word : word))
  const env = { CI_TOKEN: 'ci', BRANCH_TOKEN: 'branch', LAPTOP_TOKEN: 'laptop' }
  const server = start(process.execPath, [CLI, ...args, '--port', '0'], { env })
  t.teardown(() => server.kill() && server.done)
  const [url] = /http:\/\/[\d.:]+/.exec(await once(server.stdout, 'data'))
  const putAs = async token =>
    (await fetch(`${url}/keys/k`, { method: 'PUT', body: 'v', headers: { authorization: `Bearer ${token}` } })).status
  t.same([await putAs('ci'), await putAs('laptop')], [200, 403])
})

t.test('the session store keeps a session until it is destroyed', needsHosts(), async t => {
  const cwd = projectWith(t, { 'sessions.js': textOf('recipes/express-session.cjs') })
  const { HashkeepSessions } = require(path.join(cwd, 'sessions.js'))
  const store = new HashkeepSessions(path.join(cwd, 'sessions'))
  const app = requireHost('express')()
    .use(requireHost('express-session')({ secret: 'secret', resave: false, saveUninitialized: false, store }))
    .get('/', ({ session }, response) => response.json((session.views = (session.views ?? 0) + 1)))
    .get('/logout', ({ session }, response) => session.destroy(() => response.json('gone')))
  const url = await listen(t, app)
  const first = await fetch(url)
  const visit = async to => (await fetch(url + to, { headers: { cookie: first.headers.getSetCookie()[0] } })).json()
  t.same([await first.json(), await visit('/'), await visit('/logout'), await visit('/')], [1, 2, 'gone', 1])
})

t.test('the session store has shared a login and a logout by the time that it answers', needsHosts(), async t => {
  const cwd = projectWith(t, { 'sessions.js': textOf('recipes/express-session.cjs') })
  const { HashkeepSessions } = require(path.join(cwd, 'sessions.js'))
  const options = {
    remotes: [watchedStore(t, call => /^(put|delete) index/.test(call) && sleep(20))],
    refresh: 'strict',
  }
  const [here, there] = ['here', 'there'].map(name => new HashkeepSessions(path.join(cwd, name), options))
  await promisify(here.set)('id', { cookie: {}, user: 'root' })
  t.match(await promisify(there.get)('id'), { user: 'root' })
  await promisify(here.destroy)('id')
  t.equal(await promisify(there.get)('id'), undefined)
})
