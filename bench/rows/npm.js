// The real npm, and the cache that it fills when it installs this project's own tools from a registry on loopback.
const { hash } = require('node:crypto')
const fs = require('node:fs')
const path = require('node:path')
const { Readable } = require('node:stream')
const { contenders, repeat } = require('../workload')

const support = () => require('../../test/support/npm')
const PACKAGES = ['tap', 'eslint', 'typescript-eslint', '@aws-sdk/client-s3', 'fast-check', 'cacache', 'publint']
/** Streams and hashes belong to whoever called them. */
const NEUTRAL = /^(node:|$)|node_modules\/(minipass[\w-]*|fs-minipass|ssri)\//

const prepare = (_dir, shared) =>
  shared.once('npm', async dir => {
    const { npm, npmOnHashkeep, startRegistry, stockNpm } = support()
    const { devDependencies } = require('../../package.json')
    const [cwd, cache] = ['project', 'cache'].map(name => path.join(dir, name))
    const { url, stop } = await startRegistry()
    fs.mkdirSync(cwd)
    fs.writeFileSync(
      path.join(cwd, 'package.json'),
      JSON.stringify({ dependencies: Object.fromEntries(PACKAGES.map(name => [name, devDependencies[name]])) }),
    )
    await npm(stockNpm(), ['install', '--ignore-scripts', '--legacy-peer-deps'], {
      cwd,
      cache,
      registry: { url },
    }).finally(stop)
    return {
      project: cwd,
      cache,
      registry: { url },
      homes: { hashkeep: npmOnHashkeep(path.join(dir, 'npm')), stock: stockNpm() },
    }
  })

/** The share of the main thread's time whose nearest telling frame is the cache's. */
function cacheShare(file) {
  const { nodes, samples, timeDeltas } = JSON.parse(fs.readFileSync(file, 'utf8'))
  const byId = new Map(nodes.map(node => [node.id, node]))
  for (const node of nodes) for (const child of node.children ?? []) byId.get(child).parent = node
  const isCache = node =>
    node &&
    (NEUTRAL.test(node.callFrame.url) ? isCache(node.parent) : node.callFrame.url.includes('/node_modules/cacache/'))
  const total = counts => samples.reduce((sum, id, index) => sum + (counts(byId.get(id)) ? timeDeltas[index] : 0), 0)
  return total(isCache) / total(() => true)
}

const installing =
  name =>
  ({ project, homes, scratch, ...where }) =>
  async () => {
    const install = async (folder, nodeArgs) => {
      const cwd = path.join(scratch, folder)
      for (const file of ['package.json', 'package-lock.json'])
        fs.cpSync(path.join(project, file), path.join(cwd, file))
      const start = performance.now()
      await support().npm(homes[name], ['ci', '--offline', '--ignore-scripts', '--legacy-peer-deps'], {
        ...where,
        cwd,
        nodeArgs,
      })
      return performance.now() - start
    }
    const ms = await install('timed')
    // Once for each contender, because it takes as long again.
    const profile = path.join(where.dir, `${name}.cpuprofile`)
    if (!fs.existsSync(profile))
      await install('profiled', ['--cpu-prof', `--cpu-prof-dir=${where.dir}`, `--cpu-prof-name=${name}.cpuprofile`])
    const packages = Object.keys(require(path.join(project, 'package-lock.json')).packages).length - 1
    return { ms, note: `${packages} packages`, share: cacheShare(profile) }
  }

const CHUNK = 64 * 1024

const entriesIn = async cache =>
  Object.values(await require('cacache').ls(path.join(cache, '_cacache'))).filter(({ size }) => size > 0)

const putStreaming =
  lanes =>
  async (lib, { cache, scratch }) => {
    const entries = (await entriesIn(cache)).map(entry => ({ ...entry, data: fs.readFileSync(entry.path) }))
    // So that no contender pays for the first touch of this memory.
    for (const { data } of entries) hash('sha1', data)
    const put = ({ key, metadata, data }) => {
      const chunks = Array.from({ length: Math.ceil(data.length / CHUNK) }, (_, at) =>
        data.subarray(at * CHUNK, (at + 1) * CHUNK),
      )
      return Readable.from(chunks)
        .pipe(lib.put.stream(scratch, key, { metadata }))
        .promise()
    }
    return () => repeat(entries.length, lanes, index => put(entries[index]))
  }

const getStreaming =
  lanes =>
  async (lib, { cache }) => {
    const entries = await entriesIn(cache)
    const get = ({ key }) =>
      lib.get
        .stream(path.join(cache, '_cacache'), key)
        .on('data', () => {})
        .promise()
    return () => repeat(entries.length, lanes, index => get(entries[index]))
  }

module.exports = [
  ...[
    ['put.stream', 1, 2.2, putStreaming],
    ['put.stream', 16, 1.8, putStreaming],
    ['get.stream', 1, 2.5, getStreaming],
    ['get.stream', 16, 2.2, getStreaming],
  ].map(([call, lanes, target, streaming]) => ({
    name: `${call}, a real npm cache${lanes > 1 ? `, ${lanes} at once` : ''}`,
    target,
    headline: true,
    bulky: true,
    prepare,
    reads: ['cache'],
    contenders: contenders(['hashkeep', 'cacache'], streaming(lanes)),
  })),
  {
    name: 'verify, a real npm cache',
    target: 5,
    headline: true,
    watchLoop: true,
    prepare,
    contenders: contenders(['hashkeep', 'cacache'], (lib, { cache, scratch }) => {
      fs.cpSync(path.join(cache, '_cacache'), scratch, { recursive: true })
      return async () => (await lib.verify(scratch)).totalEntries > 500 && 1
    }),
  },
  {
    name: 'npm ci --offline',
    target: 1,
    prepare,
    reads: ['cache'],
    contenders: { hashkeep: installing('hashkeep'), 'stock npm': installing('stock') },
  },
]
