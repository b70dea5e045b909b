const fs = require('node:fs')
const path = require('node:path')
const { HOST, findProgram, freePorts, launch, makeFolder, removeFolder } = require('./process')

const available = Boolean(findProgram('nginx'))

/**
 * Serves `root` (default: a new folder), with PUT and DELETE unless `readOnly`.
 * With `username` and `password` it demands them, and `url` holds them. `location` is more for its server block.
 */
async function startNginx({ root, port, readOnly = false, username, password, location = '' } = {}) {
  port ??= (await freePorts(1))[0]
  const folder = makeFolder('nginx')
  const inFolder = name => path.join(folder, name)
  root ??= inFolder('root')
  fs.mkdirSync(root, { recursive: true })
  if (username) fs.writeFileSync(inFolder('users'), `${username}:{PLAIN}${password}\n`)
  const tempPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    kind => `${kind}_temp_path "${inFolder(kind)}";`,
  )
  // Without a master there is one process to stop, and it keeps the test's own user.
  const config = `
    daemon off;
    master_process off;
    ${process.getuid() === 0 ? 'user root;' : ''}
    pid "${inFolder('pid')}";
    events {}
    http {
      access_log off;
      ${tempPaths.join('\n')}
      server {
        listen ${HOST}:${port};
        root "${root}";
        client_max_body_size 0;
      ${location}
        ${readOnly ? '' : 'dav_methods PUT DELETE; create_full_put_path on;'}
        ${username ? `auth_basic cache; auth_basic_user_file "${inFolder('users')}";` : ''}
      }
    }`
  fs.writeFileSync(inFolder('nginx.conf'), config)
  const server = await launch('nginx', ['-p', folder, '-e', 'stderr', '-c', inFolder('nginx.conf')], { port })
  const credentials = username ? `${encodeURIComponent(username)}:${encodeURIComponent(password)}@` : ''
  return {
    url: `http://${credentials}${HOST}:${port}`,
    root,
    port,
    pid: server.pid,
    async stop() {
      await server.stop()
      removeFolder(folder)
    },
  }
}

module.exports = { available, startNginx }
