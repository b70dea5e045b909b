const path = require('node:path')
const { openCache } = require('../..')
const { tempDir } = require('./files')

/** A Cache on a folder that does not exist yet. It is closed before the folder is removed. */
function newCache(t, options) {
  const cache = openCache(path.join(tempDir(t), 'cache'), options)
  // Failed uploads are for the test to assert on.
  t.teardown(() => cache.close().catch(() => {}))
  return cache
}

const textOf = async (cache, key) => (await cache.get(key))?.data.toString()

async function all(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

const keysOf = async (cache, query) => (await all(cache.keys(query))).sort()

/** The cache's events from now on, as `name key`. */
function eventsOf(cache, names = ['hit', 'miss', 'put', 'delete', 'evict', 'corrupt', 'remoteError']) {
  const events = []
  for (const name of names) cache.on(name, ({ key }) => events.push(`${name} ${key}`))
  return events
}

module.exports = { newCache, textOf, all, keysOf, eventsOf }
