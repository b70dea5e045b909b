const { HOST, findProgram, freePorts, launch } = require('./process')

const available = Boolean(findProgram('memcached'))

/** `address` is what @keyv/memcache takes. */
async function startMemcached() {
  const [port] = await freePorts(1)
  const user = process.getuid() === 0 ? ['-u', 'root'] : []
  const { stop } = await launch('memcached', ['-l', HOST, '-p', `${port}`, '-U', '0', '-m', '256', ...user], { port })
  return { address: `${HOST}:${port}`, port, stop }
}

module.exports = { available, startMemcached }
