const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const path = require('node:path')
const { HOST, freePorts, launch, makeFolder, removeFolder, waitUntil } = require('./process')

const HOME = '/usr/lib/postgresql'
const [version] = fs.existsSync(HOME)
  ? fs.readdirSync(HOME).filter(name => fs.existsSync(`${HOME}/${name}/bin/initdb`))
  : []
const available = version !== undefined

/** Debian's PostgreSQL on a new folder. It refuses to run as root. */
async function startPostgres() {
  const [port] = await freePorts(1)
  const folder = makeFolder('postgres')
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {}
  if (user.uid) fs.chownSync(folder, user.uid, user.gid)
  const program = name => path.join(HOME, version, 'bin', name)
  execFileSync(program('initdb'), ['-D', folder, '-U', 'test', '-A', 'trust', '-E', 'UTF8', '--no-sync'], {
    ...user,
    cwd: folder,
    stdio: 'pipe',
  })
  const server = await launch(program('postgres'), ['-D', folder, '-h', HOST, '-p', `${port}`, '-k', folder, '-F'], {
    port,
    ...user,
  })
  await waitUntil('PostgreSQL', () => fs.readFileSync(path.join(folder, 'postmaster.pid'), 'utf8').includes('ready'))
  // Its own way to stop at once, which also ends its children.
  return { port, stop: () => server.stop('SIGQUIT').then(() => removeFolder(folder)) }
}

module.exports = { available, startPostgres }
