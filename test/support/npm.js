// The installed npm, with and without hashkeep in it, and a registry on loopback that serves real packages.
const { once } = require('node:events')
const fs = require('node:fs')
const http = require('node:http')
const path = require('node:path')
const { gzipSync } = require('node:zlib')
const tar = require('tar')
const { sri } = require('./files')
const { ROOT, run } = require('./processes')

const readJson = file => JSON.parse(fs.readFileSync(file, 'utf8'))

function stockNpm() {
  const beside = path.dirname(process.execPath)
  const onPath = process.env.PATH.split(path.delimiter).map(folder => path.join(folder, 'npm'))
  const cli = [process.env.npm_execpath, ...onPath, path.join(beside, 'node_modules/npm/bin/npm-cli.js')]
    .filter(file => file && fs.existsSync(file))
    .map(file => fs.realpathSync(file))
    .find(file => file.endsWith('npm-cli.js'))
  return path.resolve(cli, '../..')
}

/** Copies this package to `slot`, with the packages that it requires. */
function installCopy(slot) {
  for (const name of ['package.json', 'dist'])
    fs.cpSync(path.join(ROOT, name), path.join(slot, name), { recursive: true })
  for (const [folder, { dev, optional, peer }] of Object.entries(
    readJson(path.join(ROOT, 'package-lock.json')).packages,
  )) {
    if (folder && !dev && !optional && !peer)
      fs.cpSync(path.join(ROOT, folder), path.join(slot, folder), { recursive: true })
  }
}

/** A copy of npm in `dest`, whose cacache is this package. */
function npmOnHashkeep(dest) {
  fs.cpSync(stockNpm(), dest, { recursive: true })
  const slot = path.join(dest, 'node_modules', 'cacache')
  fs.rmSync(slot, { recursive: true })
  installCopy(slot)
  return dest
}

/** Serves every package in this project's node_modules, packed on demand and without its scripts. */
async function startRegistry() {
  const folders = new Map()
  for (const folder of Object.keys(readJson(path.join(ROOT, 'package-lock.json')).packages)) {
    const manifest = path.join(ROOT, folder, 'package.json')
    if (!folder || !fs.existsSync(manifest)) continue
    const { name, version } = readJson(manifest)
    folders.set(name, { ...folders.get(name), [version]: path.join(ROOT, folder) })
  }
  const tarballs = new Map()
  const pack = (name, version) => {
    const cwd = folders.get(name)[version]
    const files = fs
      .readdirSync(cwd)
      .filter(file => file !== 'node_modules')
      .map(file => `./${file}`)
    const id = `${name}/-/${version}.tgz`
    if (!tarballs.has(id))
      tarballs.set(
        id,
        tar.create({ cwd, prefix: 'package', gzip: { level: 1 }, sync: true, portable: true }, files).read(),
      )
    return { tarball: `${registry.url}/${id}`, integrity: sri(tarballs.get(id)) }
  }
  const server = http.createServer((request, response) => {
    const name = decodeURIComponent(request.url.slice(1))
    const headers = { 'cache-control': 'public, max-age=300' }
    registry.requests.push(name)
    if (tarballs.has(name))
      return response
        .writeHead(200, { ...headers, 'content-length': tarballs.get(name).length })
        .end(tarballs.get(name))
    if (!folders.has(name)) return response.writeHead(404).end('{}')
    const versions = Object.entries(folders.get(name)).map(([version, folder]) => [
      version,
      {
        ...readJson(path.join(folder, 'package.json')),
        scripts: undefined,
        // Those for other platforms are not here.
        optionalDependencies: Object.fromEntries(
          Object.entries(readJson(path.join(folder, 'package.json')).optionalDependencies ?? {}).filter(([each]) =>
            folders.has(each),
          ),
        ),
        dist: pack(name, version),
      },
    ])
    // Compressed, so that npm passes a size that is not the content's.
    const body = gzipSync(
      JSON.stringify({ name, 'dist-tags': { latest: versions.at(-1)[0] }, versions: Object.fromEntries(versions) }),
    )
    response
      .writeHead(200, {
        ...headers,
        'content-type': 'application/json',
        'content-encoding': 'gzip',
        'content-length': body.length,
        vary: 'accept',
      })
      .end(body)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const registry = {
    url: `http://127.0.0.1:${server.address().port}`,
    requests: [],
    stop: () => server.close().closeAllConnections(),
  }
  return registry
}

/** For an npm with no config of this machine's, and with `cache` as its cache. */
function npmEnv(cache, registry) {
  return {
    // Counting npm's own code is slow.
    NODE_V8_COVERAGE: '',
    npm_config_cache: cache,
    npm_config_registry: registry.url,
    npm_config_userconfig: path.join(cache, 'no-user-config'),
    npm_config_globalconfig: path.join(cache, 'no-global-config'),
    npm_config_noproxy: '127.0.0.1',
    npm_config_audit: 'false',
    npm_config_fund: 'false',
    npm_config_update_notifier: 'false',
  }
}

function npm(home, args, { cwd, cache, registry, nodeArgs = [] }) {
  return run(process.execPath, [...nodeArgs, path.join(home, 'bin', 'npm-cli.js'), ...args], {
    cwd,
    env: npmEnv(cache, registry),
    input: '',
    timeout: 1_200_000,
  })
}

module.exports = { installCopy, stockNpm, npmOnHashkeep, startRegistry, npm, npmEnv }
