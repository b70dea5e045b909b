// Writers in processes and threads, beside looping maintainers, with all of them killed at random.
const { Worker } = require('node:worker_threads')
const hashkeep = require('../..')
const { seeded } = require('../support/hooks')
const { sleep, sourceOf, startScript } = require('../support/processes')

/** Reports each put once it has resolved. Half go to a few keys, with values that keep turning into garbage. */
async function write(hashkeep, dir, name) {
  const { parentPort } = require('node:worker_threads')
  const report = parentPort ? line => parentPort.postMessage(line) : line => process.stdout.write(line)
  for (let count = 0; ; count++) {
    const key = count % 2 ? `${name}/hot${count % 6}` : `${name}/${count}`
    const value = count % 2 ? `shared ${count % 14}` : key.repeat(count % 500 === 0 ? 50_000 : 1)
    await hashkeep.put(dir, key, value, { metadata: count })
    const found = await hashkeep.get(dir, key).catch(error => error)
    report(
      `${key} ${count} ${found.metadata === count && String(found.data) === value ? 'ok' : (found.code ?? 'stale')}\n`,
    )
  }
}

async function maintain(hashkeep, dir, call) {
  for (;;) await hashkeep[call](dir).then(() => console.log('pass'))
}

async function stress(dir, { puts, lifeMs, seed = 1 }) {
  const random = seeded(seed)
  const resolved = new Map()
  const result = { puts: 0, kills: 0, passes: 0, lost: [], errors: [] }
  const onLine = line => {
    if (line === 'pass') return result.passes++
    const [key, count, verdict] = line.split(' ')
    result.puts++
    resolved.set(key, Number(count))
    if (verdict !== 'ok') result.lost.push(line)
  }
  const lineReader =
    (rest = '') =>
    chunk => {
      const lines = (rest + chunk).split('\n')
      rest = lines.pop()
      lines.forEach(onLine)
    }
  const isDone = () => (result.puts >= puts && result.passes > 0) || result.errors.length > 0
  const liveAWhile = async scale => {
    for (const end = Date.now() + lifeMs * scale * (0.2 + random()); Date.now() < end && !isDone();) await sleep(20)
  }
  const inProcesses = async (scale, start) => {
    while (!isDone()) {
      const child = start()
      child.stdout.on('data', lineReader())
      await liveAWhile(scale)
      child.kill('SIGKILL')
      const { signal, stdout, stderr } = await child.done
      // On a busy machine they could all be killed before they finish anything, for ever.
      if (!stdout) scale *= 1.5
      if (signal !== 'SIGKILL' || stderr) result.errors.push(stderr)
      result.kills++
    }
  }
  let writers = 0
  const inThreads = async () => {
    while (!isDone()) {
      const worker = new Worker(sourceOf(write, [dir, `w${writers++}`]), { eval: true })
      worker.on('message', lineReader()).on('error', error => result.errors.push(error.stack))
      await liveAWhile(1)
      await worker.terminate()
    }
  }
  const writer = () => startScript(write, dir, `w${writers++}`)
  const maintainers = ['verify', 'prune'].map(call => inProcesses(4, () => startScript(maintain, dir, call)))
  await Promise.all([inProcesses(1, writer), inProcesses(1, writer), inThreads(), ...maintainers])

  const stats = await hashkeep.verify(dir)
  if (stats.badContentCount + stats.missingContent > 0)
    result.errors.push(`verify found damage: ${JSON.stringify(stats)}`)
  for (const [key, count] of resolved) {
    // A writer may have been killed between a later put and its report.
    const found = await hashkeep.get(dir, key).catch(error => error)
    if (!(found.metadata >= count)) result.lost.push(`${key} ${count} ${found.code ?? 'stale'} at the end`)
  }
  return result
}

module.exports = { stress }
