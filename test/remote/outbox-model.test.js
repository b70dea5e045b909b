// Machines put and delete through outages, restarts and prunes. In the end the remotes hold each key's last change.
const assert = require('node:assert/strict')
const fc = require('fast-check')
const t = require('tap')
const hashkeep = require('../..')
const { textOf } = require('../support/cache')
const { tempDir, writeFiles } = require('../support/files')
const { times } = require('../support/processes')
const { quickOr } = require('../support/quick')
const { watchedStore } = require('../support/stores')
const { nextMillisecond } = require('../support/waits')

const KEYS = ['a', 'b']
const STEP = fc.record({
  machine: fc.nat(2),
  action: fc.constantFrom('put', 'put', 'delete', 'toggle', 'toggle', 'restart', 'verify', 'get'),
  key: fc.constantFrom(...KEYS),
  remote: fc.nat(1),
  value: fc.constantFrom('on', 'off'),
})

async function play(t, steps) {
  const stores = times(2, () => watchedStore(t))
  for (const { dir } of stores) writeFiles(dir, { mounted: '' })
  const machines = times(3, () => {
    const [dir, isDown] = [tempDir(t), [false, false]]
    const remotes = stores.map((store, at) => {
      // This error delays a change without pausing the remote, which would make the test wait.
      const down = Object.assign(new Error('down'), { code: 'ECLOSED' })
      const guard = name => [name, (...args) => (isDown[at] ? Promise.reject(down) : store[name](...args))]
      return { store: { ...store, ...Object.fromEntries(['put', 'has', 'delete'].map(guard)) }, retries: 0 }
    })
    const open = () => hashkeep.openCache(dir, { remotes })
    return { isDown, open, cache: open() }
  })
  const expected = new Map()
  const unlessUpload = error => error.code === 'EUPLOAD' || Promise.reject(error)
  for (const { machine: at, action, key, remote, value } of steps) {
    const machine = machines[at]
    const { cache, isDown } = machine
    await nextMillisecond().then(nextMillisecond)
    if (action === 'put' || action === 'delete') expected.set(key, action === 'put' ? value : undefined)
    if (action === 'toggle') isDown[remote] = !isDown[remote]
    else if (action === 'restart') machine.cache = await cache.close().catch(unlessUpload).then(machine.open)
    else await cache[action](...({ put: [key, value], verify: [] }[action] ?? [key]))
    await machine.cache.flush().catch(unlessUpload)
  }
  for (const { isDown, cache } of machines) await (isDown.fill(false), cache.close())
  for (const { dir } of stores)
    for (const key of KEYS) assert.equal(await textOf(hashkeep.openCache(dir), key), expected.get(key))
}

t.test('each remote ends with the last change to each key', async t => {
  const property = fc.asyncProperty(fc.array(STEP, { minLength: 10, maxLength: 30 }), steps => play(t, steps))
  await t.resolves(fc.assert(property, { seed: 1, numRuns: quickOr(5, 60) }))
})
