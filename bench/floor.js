// The least that the format allows: synchronous calls and the same hashes, with no protocol, queue or checks of input.
const { hash } = require('node:crypto')
const fs = require('node:fs')
const { dirname } = require('node:path')

const sharded = hex => `${hex.slice(0, 2)}/${hex.slice(2, 4)}/${hex.slice(4)}`
const bucketOf = (dir, key) => `${dir}/index-v5/${sharded(hash('sha256', key))}`
const hexOf = integrity => Buffer.from(integrity.slice('sha512-'.length), 'base64').toString('hex')

function creating(file, call) {
  try {
    call()
  } catch {
    fs.mkdirSync(dirname(file), { recursive: true })
    call()
  }
}

function newestIn(bucket) {
  const text = fs.readFileSync(bucket, 'utf8')
  const [checksum, json] = text.slice(text.lastIndexOf('\n') + 1).split('\t')
  if (hash('sha1', json) !== checksum) throw new Error(`${bucket} is corrupt`)
  return JSON.parse(json)
}

function contentOf(dir, { integrity }) {
  const hex = hexOf(integrity)
  const data = fs.readFileSync(`${dir}/content-v2/sha512/${sharded(hex)}`)
  if (hash('sha512', data) !== hex) throw new Error(`${integrity} is corrupt`)
  return data
}

function filesBelow(folder, depth) {
  const paths = fs.readdirSync(folder).map(name => `${folder}/${name}`)
  return depth === 0 ? paths : paths.flatMap(path => filesBelow(path, depth - 1))
}

let temps = 0

function put(dir, key, data) {
  const integrity = `sha512-${hash('sha512', data, 'base64')}`
  const [temp, blob, bucket] = [
    `${dir}/tmp/${temps++}`,
    `${dir}/content-v2/sha512/${sharded(hexOf(integrity))}`,
    bucketOf(dir, key),
  ]
  const json = JSON.stringify({ key, integrity, time: Date.now(), size: data.length })
  creating(temp, () => fs.writeFileSync(temp, data))
  creating(blob, () => fs.renameSync(temp, blob))
  creating(bucket, () => fs.appendFileSync(bucket, `\n${json.length}\n${hash('sha1', json)}\t${json}`))
}

const ls = dir =>
  Object.fromEntries(
    filesBelow(`${dir}/index-v5`, 2)
      .map(newestIn)
      .map(entry => [entry.key, entry]),
  )

function verify(dir) {
  const entries = Object.values(ls(dir))
  for (const entry of entries) contentOf(dir, entry)
  return { totalEntries: entries.length, files: filesBelow(`${dir}/content-v2/sha512`, 2).length }
}

module.exports = {
  put,

  get: (dir, key) => ({ data: contentOf(dir, newestIn(bucketOf(dir, key))) }),
  index: { compact: (dir, key) => [newestIn(bucketOf(dir, key))] },
  ls,
  verify,
  creating,
}
