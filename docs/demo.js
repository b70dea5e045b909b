// `npm start`: streams the installed dependencies through a cache, damages one file, and verifies.
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { pipeline } = require('node:stream/promises')
const hashkeep = require('..')

const FILES = 3000

async function timed(work) {
  const start = performance.now()
  await work()
  return `${Math.round(performance.now() - start)} ms`
}

async function demo(cache) {
  const modules = path.join(__dirname, '..', 'node_modules')
  const sourceOf = key => path.join(modules, key)
  const hasContent = stat => stat.isFile() && stat.size > 0
  const keys = fs
    .readdirSync(modules, { recursive: true })
    .filter(key => hasContent(fs.lstatSync(sourceOf(key))))
    .slice(0, FILES)

  const putTime = await timed(async () => {
    for (const key of keys) await pipeline(fs.createReadStream(sourceOf(key)), hashkeep.put.stream(cache, key))
  })
  const entries = Object.values(await hashkeep.ls(cache))
  const megabytes = (entries.reduce((total, { size }) => total + size, 0) / 1e6).toFixed(1)
  const distinct = new Set(entries.map(({ integrity }) => integrity)).size
  console.log(`Stored ${entries.length} files from node_modules (${megabytes} MB, ${distinct} distinct) in ${putTime}`)

  const getTime = await timed(async () => {
    for (const key of keys) {
      const data = await hashkeep.get.stream(cache, key).concat()
      if (!data.equals(fs.readFileSync(sourceOf(key)))) throw new Error(`${key} came back changed`)
    }
  })
  console.log(`Read them back and compared them with the originals in ${getTime}`)

  const victim = entries.reduce((largest, entry) => (entry.size > largest.size ? entry : largest))
  const bytes = fs.readFileSync(victim.path)
  bytes[0] ^= 1
  fs.writeFileSync(victim.path, bytes)
  const tryReading = () =>
    hashkeep.get(cache, victim.key).then(
      () => 'its content',
      error => error.code,
    )
  console.log(`Flipped one bit of ${victim.key}. Reading it gives ${await tryReading()}`)

  const stats = await hashkeep.verify(cache)
  console.log(
    `Verified in ${stats.runTime.total} ms: ${stats.verifiedContent} sound, ${stats.badContentCount} corrupt and removed`,
  )

  await hashkeep.put(cache, victim.key, fs.readFileSync(sourceOf(victim.key)))
  console.log(`Stored it again. Reading it gives ${await tryReading()}`)
}

const cache = fs.mkdtempSync(path.join(os.tmpdir(), 'hashkeep-demo-'))
demo(cache).finally(() => fs.rmSync(cache, { recursive: true }))
