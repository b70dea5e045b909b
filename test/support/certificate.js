const { execFileSync } = require('node:child_process')
const path = require('node:path')
const { tempDir } = require('./files')
const { HOST } = require('./servers/process')

/** Paths of a new key and its self-signed certificate for loopback. Needs `openssl`. */
function selfSigned(t) {
  const folder = tempDir(t)
  const [key, cert] = ['key', 'cert'].map(name => path.join(folder, name))
  const subject = ['-subj', '/CN=test', '-addext', `subjectAltName=IP:${HOST}`, '-keyout', key, '-out', cert]
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...subject], { stdio: 'ignore' })
  return { key, cert }
}

module.exports = { selfSigned }
