// One program for every runtime: `waits.mjs URL CACHE`. In each call the process has nothing to do but wait, and must
// not end. The test at the URL takes its time over each answer, and holds the lock of the key "held" in that cache.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import process from 'node:process'
import { openCache, serve } from 'hashkeep'

const [url, shared] = process.argv.slice(2)

// What keeps the process alive must outlast a collection.
setInterval(() => globalThis.Bun?.gc(true), 20).unref()

const WAITS = {
  async lock() {
    assert.equal(String((await openCache(shared).fetch('held', () => 'ours')).data), 'theirs')
  },
  async download() {
    const lease = await openCache('cache').use('download', [`http:${url}/slow`])
    assert.equal(fs.readFileSync(`${lease.path}/slow`, 'utf8'), 'first, last')
    await lease.release()
  },
  async retry() {
    const lease = await openCache('cache').use('retry', [`http:${url}/busy`])
    assert.equal(fs.readFileSync(`${lease.path}/busy`, 'utf8'), 'first, last')
    await lease.release()
  },
  async command() {
    const lease = await openCache('cache').use('command', [{ run: ['sh', '-c', 'sleep 0.2; echo made > file'] }])
    assert.equal(fs.readFileSync(`${lease.path}/file`, 'utf8'), 'made\n')
    await lease.release()
  },
  async trim() {
    const cache = openCache('full', { maxSize: '1MB' })
    await Promise.all(Array.from({ length: 60 }, (_, index) => cache.put(`k${index}`, String(index).repeat(50_000))))
    await cache.close()
    assert.ok(cache.stats.evictions > 0)
  },
  async server() {
    const server = await serve(openCache('served'), { channels: { all: { token: 'token', write: true } } })
    const remotes = [server.url.replace('//', '//token@')]
    const [here, there] = [openCache('here', { remotes }), openCache('there', { remotes })]
    await here.put('key', 'large'.repeat(400_000))
    await here.close()
    assert.equal(String((await there.get('key')).data), 'large'.repeat(400_000))
    await there.close()
    await server.close()
  },
}

async function main() {
  for (const [name, wait] of Object.entries(WAITS)) {
    console.log(name)
    await wait()
  }
  console.log('ok')
}

main().catch(error => {
  console.error(error)
  process.exitCode = 1
})
