// A cold pull, against the bare client listing and fetching the same objects. Neither bare form checks anything.
const assert = require('node:assert/strict')
const { randomBytes } = require('node:crypto')
const fs = require('node:fs')
const path = require('node:path')
const { filesIn } = require('../../test/support/files')
const redis = require('../../test/support/servers/redis')
const s3 = require('../../test/support/servers/s3')
const { creating } = require('../floor')
const { KiB, MiB, keyOf, repeat, sourceOf } = require('../workload')

const LANES = 16
const REDIS_BATCH = 256

async function bareS3({ server, prefix }, save) {
  const sdk = require('@aws-sdk/client-s3')
  const client = new sdk.S3Client(server.clientOptions)
  return async () => {
    const keys = []
    for await (const page of sdk.paginateListObjectsV2({ client }, { Bucket: server.bucket, Prefix: `${prefix}/` }))
      keys.push(...page.Contents.map(({ Key }) => Key))
    await repeat(keys.length, LANES, async index => {
      const { Body } = await client.send(new sdk.GetObjectCommand({ Bucket: server.bucket, Key: keys[index] }))
      let part = 0
      for await (const chunk of Body) save(keys[index], chunk, part++)
    })
    return 1
  }
}

const connectBare = server => new (require('ioredis').Redis)({ port: server.port, host: '127.0.0.1', db: 1 })

/** Plain strings of at most 1 MiB, named `<object>#<part>`, fetched in pipelines. */
async function bareRedis({ server, prefix, large }, save) {
  const client = connectBare(server)
  return async () => {
    const keys = (await client.scanStream({ match: `${prefix}/*`, count: 1000 }).toArray()).flat().sort()
    const batch = large ? 8 : REDIS_BATCH
    for (let start = 0; start < keys.length; start += batch) {
      const names = keys.slice(start, start + batch)
      const replies = await client.pipeline(names.map(name => ['getBuffer', name])).exec()
      replies.forEach(([, chunk], index) => save(names[index].split('#')[0], chunk, Number(names[index].split('#')[1])))
    }
    return 1
  }
}

async function fillBareRedis(server, prefix, cache) {
  const client = connectBare(server)
  for (const name of filesIn(cache).filter(file => file.includes('-v'))) {
    const bytes = fs.readFileSync(path.join(cache, name))
    for (let part = 0; part * MiB < bytes.length; part++)
      await client.set(
        `${prefix}/${name}#${String(part).padStart(4, '0')}`,
        bytes.subarray(part * MiB, (part + 1) * MiB),
      )
  }
  client.disconnect()
}

const toFiles = scratch => (name, chunk) =>
  creating(path.join(scratch, name), () => fs.appendFileSync(path.join(scratch, name), chunk))

const SERVICES = {
  S3: { missing: !s3.available && 'Ceph', start: s3.startS3, bare: bareS3, load: '@aws-sdk/client-s3' },
  Redis: {
    missing: !redis.available && 'redis-server',
    start: redis.startRedis,
    bare: bareRedis,
    load: 'ioredis',
    fillBare: fillBareRedis,
  },
}

function pullRow(service, { missing, start, bare, load, fillBare }, large) {
  const prefix = large ? 'large' : 'small'
  const count = large ? 1 : 2000
  const open = (dir, { url }) => require('../..').openCache(dir, { remotes: [{ url, prefix, timeout: '1m' }] })
  return {
    name: `pull from ${service}, ${large ? '256 MiB' : '2,000 of 2 KiB'}`,
    target: 0.7,
    maxMiB: large ? 250 : undefined,
    bulky: large,
    missing,
    async prepare(dir, shared) {
      const server = await shared.once(service, () =>
        start().then(started => shared.stops.push(started.stop) && started),
      )
      const cache = open(path.join(dir, 'source'), server)
      await repeat(count, 1, index => cache.put(keyOf(index), large ? sourceOf(256 * MiB) : randomBytes(2 * KiB)))
      await cache.close()
      await fillBare?.(server, prefix, cache.dir)
      return { server, prefix, large }
    },
    contenders: {
      hashkeep: ({ server, scratch }) => {
        require(load)
        const cache = open(scratch, server)
        return async () => assert.equal((await cache.pull()).copied, count) ?? 1
      },
      'bare client, to files': context => bare(context, toFiles(context.scratch)),
      'bare client, discarding': context => bare(context, () => {}),
    },
  }
}

module.exports = Object.entries(SERVICES).flatMap(([name, service]) =>
  [false, true].map(large => pullRow(name, service, large)),
)
