// A copy of part of the cache that npm has filled on this machine. The original is only read.
const { execFileSync } = require('node:child_process')
const { hash } = require('node:crypto')
const path = require('node:path')

/** On a smaller cache, with fewer large tarballs, hashing counts for less, which flatters hashkeep. */
const LEAST = { bytes: 196e6, entries: 1312 }

const original = () =>
  process.env.HASHKEEP_BENCH_NPM_CACHE ||
  path.join(execFileSync('npm', ['config', 'get', 'cache'], { encoding: 'utf8' }).trim(), '_cacache')

/** Takes entries in the order of their keys' hashes, which favours no kind or size, until there are enough. */
async function copyEnough(from, to) {
  const cacache = require('cacache')
  const keys = Object.keys(await cacache.ls(from)).sort((a, b) => (hash('sha1', a) < hash('sha1', b) ? -1 : 1))
  const copied = new Set()
  let bytes = 0
  for (const key of keys) {
    // A redirect has no content, and npm may be changing the cache meanwhile.
    const entry = await cacache.get(from, key).catch(() => undefined)
    if (!entry?.data.length || copied.has(entry.integrity)) continue
    await cacache.put(to, key, entry.data, { metadata: entry.metadata })
    copied.add(entry.integrity)
    bytes += entry.data.length
    if (bytes >= LEAST.bytes && copied.size >= LEAST.entries) return sizeText(bytes, copied.size)
  }
  throw new Error(
    `${from} has ${sizeText(bytes, copied.size)}, and these rows need ${sizeText(LEAST.bytes, LEAST.entries)}. ` +
      'Name a larger _cacache in HASHKEEP_BENCH_NPM_CACHE.',
  )
}

const sizeText = (bytes, entries) => `${Math.floor(bytes / 1e6)} MB, ${entries.toLocaleString('en')} entries`

const prepareRealCache = (_dir, shared) =>
  shared.once('real npm cache', async cache => ({ cache, note: await copyEnough(original(), cache) }))

module.exports = { prepareRealCache }
