// One program for every bundler and runtime. It works in the current folder, and prints "ok" if all went well.
import assert from 'node:assert/strict'
import { Buffer } from 'node:buffer'
import fs from 'node:fs'
import process from 'node:process'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { pathToFileURL } from 'node:url'
import whole, { get, openCache, put, verify } from 'hashkeep'
import KeyvHashkeep from 'hashkeep/keyv'
import Keyv from 'keyv'

const MiB = 2 ** 20

async function main() {
  assert.equal(whole.put, put)
  const large = Buffer.alloc(3 * MiB, 'streamed')
  await pipeline(Readable.from([large]), put.stream('plain', 'large'))
  assert.ok(large.equals(await get.stream('plain', 'large').concat()))
  await assert.rejects(get.stream('plain', 'absent').concat(), { code: 'ENOENT' })

  // Enough to hash that workers start.
  for (let index = 0; index < 8; index++) await put('plain', `k${index}`, Buffer.alloc(28 * MiB, index))
  fs.appendFileSync((await get.info('plain', 'k7')).path, 'damage')
  const { verifiedContent, badContentCount } = await verify('plain')
  assert.deepEqual([verifiedContent, badContentCount], [8, 1])
  assert.ok((await verify.lastRun('plain')) > 0)
  await whole.rm.all('plain')

  const small = openCache('small', { maxSize: '1MB' })
  for (let index = 0; index < 40; index++) await small.put(`k${index}`, Buffer.alloc(100_000, index))
  await small.flush()
  assert.ok((await small.usage()).size <= 1_250_000 && (await small.has('k39')))

  fs.mkdirSync('tree/sub', { recursive: true })
  fs.writeFileSync('tree/sub/file', 'in a tree')
  const remotes = [pathToFileURL('remote').href]
  const here = openCache('here', { remotes })
  await here.putTree('tree', 'tree')
  await here.close()
  assert.ok(await openCache('there', { remotes }).copyTree('tree', 'restored'))
  assert.equal(fs.readFileSync('restored/sub/file', 'utf8'), 'in a tree')

  const keyv = new Keyv({ store: new KeyvHashkeep('plain'), namespace: 'app' })
  await put('plain', 'app:k', 'memoized', { memoize: true })
  await keyv.set('k', { answer: 42 })
  assert.deepEqual(await keyv.get('k'), { answer: 42 })
  assert.match(String((await get('plain', 'app:k')).data), /42/, 'every entry point shares one memo')
  console.log('ok')
}

main().catch(error => {
  console.error(error)
  process.exitCode = 1
})
