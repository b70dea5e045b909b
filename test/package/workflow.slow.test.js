// The recipes for GitHub Actions, systemd and express-session.
const { once } = require('node:events')
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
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
  const cwd = projectWith(t, { 'sessions.js': textOf('recipes/express-session.js') })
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
