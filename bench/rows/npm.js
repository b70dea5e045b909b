// The real npm, and the cache that it fills.
const fs = require('node:fs')
const path = require('node:path')
const { install, prepareNpm: prepare } = require('../npm-project')
const { prepareRealCache } = require('../real-npm-cache')
const { contenders } = require('../workload')

/** Streams and hashes belong to whoever called them. */
const NEUTRAL = /^(node:|$)|node_modules\/(minipass[\w-]*|fs-minipass|ssri)\//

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

const installing = name => context => async () => {
  const { project, dir } = context
  const ms = await install(context, name, 'timed')
  // Once for each contender, because it takes as long again.
  const profile = path.join(dir, `${name}.cpuprofile`)
  if (!fs.existsSync(profile))
    await install(context, name, 'profiled', [
      '--cpu-prof',
      `--cpu-prof-dir=${dir}`,
      `--cpu-prof-name=${name}.cpuprofile`,
    ])
  const packages = Object.keys(require(path.join(project, 'package-lock.json')).packages).length - 1
  return { ms, note: `${packages} packages`, share: cacheShare(profile) }
}

module.exports = [
  {
    name: 'verify, a real npm cache',
    target: 5,
    headline: true,
    watchLoop: true,
    bulky: true,
    prepare: prepareRealCache,
    contenders: contenders(['hashkeep', 'cacache'], (lib, { cache, scratch }) => {
      fs.cpSync(cache, scratch, { recursive: true })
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
