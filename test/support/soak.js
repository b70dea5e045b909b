// Runs the rows of soak-rows.js in a process of its own, whose heap holds little else, and prints what it counted.
// A last argument picks rows by a pattern, which finds the row that keeps something.
const fs = require('node:fs')
const http = require('node:http')
const path = require('node:path')
const { json } = require('node:stream/consumers')
const { setTimeout: sleep } = require('node:timers/promises')
const { pathToFileURL } = require('node:url')
const v8 = require('node:v8')
const { openCache, serve } = require('../..')
const { blockOnFileCalls, intercept } = require('../../dist/fs/io')
const { KeyvHashkeep } = require('../../dist/keyv')
const { Expirer } = require('../../dist/maintain/expirer')
const { writeFiles } = require('./files')
const { ROWS, valueOf } = require('./soak-rows')

const [base, mode, few, many, pattern = ''] = process.argv.slice(2)
const folder = writeFiles(path.join(base, 'source'), { 'config.json': '{}' })
const lifelong = new AbortController().signal
// Node 20 itself keeps a record of each combined signal in its sources, so those of the test have no lifelong source.
const signalOf = caller => (caller % 5 < 3 ? lifelong : AbortSignal.any([new AbortController().signal]))
http.setMaxIdleHTTPParsers(1)
// A cache sweeps a minute after its first write, which on a slow machine would count as the work of some call.
Expirer.prototype.wrote = () => {}
// On a busy machine file calls would move to the thread pool, where each costs promises that an inline call does not.
blockOnFileCalls()

/** One row's cache, which stays open until the heap has been counted. */
async function openSite(row, number) {
  const dir = path.join(base, `cache-${number}`)
  const settings = { remotes: mode === 'remote' ? [pathToFileURL(`${dir}-remote`).href] : [] }
  const cache = openCache(dir, settings)
  const server = row.serves && (await serve(cache))
  return { row, dir, settings, cache, server, folder, keyv: new KeyvHashkeep(cache) }
}

function callersOf(site, round, count) {
  return Array.from({ length: count }, (_, at) => {
    const key = `${round}-${at}`
    const options = { signal: signalOf(at) }
    return { ...site, site, round, key, value: valueOf(key), dest: `${site.dir}-${key}`, options }
  })
}

/** The file calls and promises that it takes for all callers to call at once. */
async function workOf(site, size) {
  const { needs, run, many = 'both' } = site.row
  const all = callersOf(site, `r${size}`, size)
  const prepared = await Promise.all((many === 'callers' ? all.slice(0, 1) : all).map(caller => needs?.(caller)))
  await site.cache.flush()
  const work = { fileCalls: 0, promises: 0 }
  intercept((name, args, proceed) => (work.fileCalls++, proceed()))
  const stop = v8.promiseHooks.onInit(() => work.promises++)
  await Promise.all((many === 'keys' ? all.slice(0, 1) : all).map((caller, at) => run(caller, prepared[at])))
  await site.cache.flush()
  stop()
  intercept(undefined)
  // Each size starts with no entries.
  if (many !== 'both')
    for (const dir of [site.dir, `${site.dir}-remote`]) fs.rmSync(dir, { recursive: true, force: true })
  return work
}

/** The live objects, by constructor or type. */
async function countHeap() {
  // Finalizers run between collections, and may free more.
  for (let pass = 0; pass < 4; pass++) await sleep(20).then(() => globalThis.gc())
  const { snapshot, nodes, strings } = await json(v8.getHeapSnapshot())
  const { node_fields: fields, node_types: types } = snapshot.meta
  const counts = new Map()
  for (let at = 0; at < nodes.length; at += fields.length) {
    const type = types[0][nodes[at]]
    const name = strings[nodes[at + 1]]
    // Strings other than keys and hashes come and go with the engine's compiled code.
    const isOurs = type === 'closure' || (type === 'string' && /r\d+-\d|[0-9a-f]{40}/.test(name))
    const kind = type === 'object' ? name : isOurs && type
    if (kind) counts.set(kind, (counts.get(kind) ?? 0) + 1)
  }
  return JSON.stringify([...counts])
}

async function main() {
  const rows = ROWS.filter(({ name, only = mode }) => only === mode && new RegExp(pattern).test(name)).flatMap(row =>
    row.scans ? ['callers', 'keys'].map(many => ({ ...row, many, name: `${row.name}, with many ${many}` })) : row,
  )
  const sites = await Promise.all(rows.map(openSite))
  // A cache keeps its first namespaces on purpose.
  for (const { row, cache } of sites)
    if (/namespace/.test(row.run)) for (let at = 0; at < 1000; at++) cache.namespace(`early${at}`)
  for (const size of [few, many]) {
    for (const site of sites) {
      const work = await workOf(site, Number(size)).catch(cause => Promise.reject(new Error(site.row.name, { cause })))
      console.log(JSON.stringify({ name: site.row.name, ...work }))
    }
    console.log(`{"heap":${await countHeap()}}`)
  }
  for (const { server, cache } of sites) for (const open of [server, cache]) if (open) await open.close()
}

void main()
