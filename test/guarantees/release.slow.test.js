// An earlier release and this version share a folder: one writes while the other cleans.
const path = require('node:path')
const t = require('tap')
const { newCache, textOf } = require('../support/cache')
const { tempDir, tempIn } = require('../support/files')
const { ROOT, script, startScript, times } = require('../support/processes')
const { VERSIONS, available, builtRelease } = require('../support/release')
const { needs } = require('../support/servers/require')
const { gate } = require('../support/stores')

const WRITERS = 2
const ROUNDS = 40
const withRelease = needs(available, 'the commit of an earlier release', 'is not in this clone')

// The next three run in subprocesses, so they use nothing from this file. `home` is the version's folder.

/** Reads each write back once it is acknowledged. Gives what is wrong, and what each key should hold at the end. */
async function write(_, home, dir, name, rounds, support) {
  const { Readable } = require('node:stream')
  const fs = require('node:fs')
  const { bytes, describeFolder, sri, writeFiles } = require(`${support}/files`)
  const lib = require(home)
  const cache = lib.openCache(dir)
  const result = { values: {}, trees: {}, claimed: [], wrong: [] }
  const check = async (key, data) => {
    result.values[key] = sri(data)
    const found = await cache.get(key).catch(error => ({ error }))
    if (!found?.data?.equals(data)) result.wrong.push(`${key}: ${found ? (found.error ?? 'other bytes') : 'lost'}`)
  }
  const put = (key, data, options) => cache.put(key, data, options).then(() => check(key, data))

  for (let round = 0; round < rounds; round++) {
    const key = kind => `keep/${name}/${kind}/${round}`
    const small = bytes(100 + round, key('small'))
    await lib.put(dir, key('small'), small)
    await check(key('small'), small)

    const shared = bytes(2000, `shared ${round}`)
    await Promise.all(['a', 'b', 'c'].map(copy => put(key(copy), shared)))

    // These values keep turning into garbage and back, so a sweep has often chosen the one being put.
    for (let turn = 0; turn < 6; turn++) await put(`keep/${name}/hot`, bytes(500, `${name} ${turn}`))

    await put(key('if'), bytes(50, key('first')), { ifAbsent: true })
    if (await cache.put(key('if'), 'refused', { ifAbsent: true })) result.wrong.push(`${key('if')}: was absent`)
    await put(key('if'), bytes(50, key('second')), { ifPresent: true })
    const contested = `keep/contested/${round}`
    if (await cache.put(contested, name + round, { ifAbsent: true })) {
      result.claimed.push(round)
      await check(contested, Buffer.from(name + round))
    }

    if (round % 4 === 0) {
      const chunks = [0, 1, 2, 3].map(part => bytes(400_000, key(part)))
      await cache.put(`keep/${name}/large`, Readable.from(chunks))
      await check(`keep/${name}/large`, Buffer.concat(chunks))
      // A tree's files have no record until its last one is stored, so only pins keep them.
      const files = Array.from({ length: 30 }, (_, at) => [`${at % 3}/${at}`, bytes(300, key(`file ${at}`))])
      const folder = writeFiles(`${dir}-${name}`, { ...Object.fromEntries(files), shared })
      await cache.putTree(key('tree'), folder)
      result.trees[key('tree')] = describeFolder(folder)
      fs.rmSync(folder, { recursive: true })
    }
  }
  await cache.close()
  return result
}

/** Cleans until its stdin ends. Trimming may evict only the ballast, which is older than all that the writers put. */
async function clean(_, home, dir, how) {
  const lib = require(home)
  let [running, passes] = [true, 0]
  process.stdin.on('end', () => (running = false)).resume()
  const pass = {
    verify: () => lib.verify(dir),
    prune: () => lib.prune(dir),
    async maxSize() {
      for (let part = 0; part < 2; part++) {
        await lib.put(dir, `ballast/${part}`, Buffer.alloc(26e6, `part ${part}`), { time: 1000 })
        // Eviction goes by the content's times too.
        require('node:fs').utimesSync((await lib.get.info(dir, `ballast/${part}`)).path, 1, 1)
      }
      const cache = lib.openCache(dir, { maxSize: '50MB' })
      await cache.put('trigger', `trim ${passes}`)
      await cache.close()
      return cache.stats
    },
  }[how]
  const sums = { badContentCount: 0, missingContent: 0, evictions: 0 }
  for (; running; passes++) {
    const stats = await pass()
    for (const name in sums) sums[name] += stats[name] ?? 0
    console.log('pass')
    // Lets the end of stdin be heard.
    await new Promise(setImmediate)
  }
  return { passes, ...sums }
}

async function readBack(_, home, dir, scratch, support) {
  const { describeFolder, sri } = require(`${support}/files`)
  const cache = require(home).openCache(dir)
  const held = { values: {}, trees: {} }
  for await (const { key, tree } of cache.entries({ prefix: 'keep/' })) {
    const dest = `${scratch}/${key}`
    if (tree) held.trees[key] = await cache.copyTree(key, dest).then(() => describeFolder(dest), String)
    else held.values[key] = await cache.get(key).then(found => found && sri(found.data), String)
  }
  const { badContentCount, missingContent } = await cache.verify()
  return { ...held, damaged: badContentCount + missingContent }
}

const OURS = 'this version'
const homeOf = version => (version === OURS ? ROOT : builtRelease(version))
const SUPPORT = path.join(__dirname, '..', 'support')

for (const [writer, cleaner] of VERSIONS.flatMap(version => [
  [version, OURS],
  [OURS, version],
])) {
  for (const how of ['verify', 'prune', 'maxSize']) {
    t.test(`${writer} writes while ${cleaner} cleans with ${how}`, withRelease, async t => {
      const [writerHome, cleanerHome] = [writer, cleaner].map(homeOf)
      const dir = path.join(tempDir(t), 'cache')
      const cleaning = startScript(clean, cleanerHome, dir, how)
      t.teardown(cleaning.killed)
      await cleaning.said('pass')
      const writers = times(WRITERS, index => script(write, writerHome, dir, `w${index}`, ROUNDS, SUPPORT))
      await Promise.allSettled(writers)
      cleaning.stdin.end()
      const { code, stdout, stderr } = await cleaning.done
      t.same([code, stderr], [0, ''], 'the cleaner met no error')
      const { passes, badContentCount, missingContent, evictions } = JSON.parse(stdout.trim().split('\n').at(-1))
      t.same([badContentCount, missingContent], [0, 0], `no damage in ${passes} passes`)
      if (how === 'maxSize') t.ok(evictions > 0, `${evictions} evictions`)

      const results = await Promise.all(writers)
      const all = name => results.flatMap(result => result[name])
      t.same(all('wrong'), [], 'each write could be read at once')
      t.same(
        all('claimed').sort((a, b) => a - b),
        times(ROUNDS, round => round),
        'each contested key had one winner',
      )
      const expected = {
        values: Object.assign({}, ...all('values')),
        trees: Object.assign({}, ...all('trees')),
        damaged: 0,
      }
      for (const reader of [writer, cleaner]) {
        t.strictSame(
          await script(readBack, homeOf(reader), dir, tempDir(t), SUPPORT),
          expected,
          `${reader} reads it all`,
        )
      }
      t.same(tempIn(dir), [])
    })
  }
}

for (const version of VERSIONS) {
  t.test(`${version} waits for a load of this version, and its verify leaves that alone`, withRelease, async t => {
    const [cache, begun, finish] = [newCache(t), gate(), gate()]
    const loading = cache.fetch('k', () => (begun.open(), finish.passed.then(() => 'ours')), { timeout: '1h' })
    await begun.passed
    const old = require(builtRelease(version)).openCache(cache.dir)
    await old.verify()
    const load = t.captureFn(() => 'theirs')
    await t.rejects(old.fetch('k', load, { signal: AbortSignal.timeout(300) }))
    finish.open()
    await loading
    t.same([String((await old.fetch('k', load)).data), load.calls.length], ['ours', 0])
  })
}

t.test('a removal by 1.2.0 stops the loads of its keys, and no others', withRelease, async t => {
  const [cache, finish, keys] = [newCache(t), gate(), ['deleted', 'cleared', 'untouched']]
  const begun = keys.map(() => gate())
  const loads = keys.map((key, at) =>
    cache.fetch(key, () => (begun[at].open(), finish.passed.then(() => 'loaded')), { timeout: '1h' }),
  )
  await Promise.all(begun.map(({ passed }) => passed))
  const old = require(builtRelease('1.2.0')).openCache(cache.dir)
  await old.delete('deleted')
  await old.clear({ prefix: 'cl' })
  finish.open()
  await Promise.all(loads)
  t.same(await Promise.all(keys.map(key => textOf(cache, key))), [undefined, undefined, 'loaded'])
})
