const fs = require('node:fs')
const path = require('node:path')
const { HOST, findProgram, freePorts, launch, makeFolder, removeFolder } = require('./process')

const available = Boolean(findProgram('apache2'))

/** Debian's Apache with WebDAV, on a new folder. */
async function startApache() {
  const [port] = await freePorts(1)
  const folder = makeFolder('apache')
  const root = path.join(folder, 'root')
  fs.mkdirSync(root)
  // Started by root, it serves as nobody.
  for (const each of [folder, root]) fs.chmodSync(each, 0o777)
  const modules = ['mpm_event', 'authz_core', 'dav', 'dav_fs'].map(
    name => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`,
  )
  const config = `${modules.join('\n')}
    ServerName localhost
    Listen ${HOST}:${port}
    ${process.getuid() === 0 ? 'User nobody\nGroup nogroup' : ''}
    PidFile ${folder}/pid
    ErrorLog ${folder}/log
    DavLockDB ${folder}/locks
    DocumentRoot ${root}
    <Directory ${root}>
      Dav On
    </Directory>\n`
  fs.writeFileSync(path.join(folder, 'config'), config)
  const server = await launch('apache2', ['-X', '-d', folder, '-f', path.join(folder, 'config')], { port })
  return { url: `http://${HOST}:${port}`, stop: () => server.stop().then(() => removeFolder(folder)) }
}

module.exports = { available, startApache }
