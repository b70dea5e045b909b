// Fault injection through the I/O seam, and a clock that tests can move.
const { basename } = require('node:path')
const { isClaim } = require('../../dist/fs/claim')
const { intercept } = require('../../dist/fs/io')

const systemError = (code, call = 'call') =>
  Object.assign(new Error(`${code}: injected, ${call}`), { code, errno: -1, syscall: call })

const isHeartbeat = (name, [path]) => name === 'utimes' && isClaim(basename(path))

/** `interceptor` sees no heartbeats. A timer makes them, so they are no step of any call, and nothing waits for them. */
async function intercepting(interceptor, work) {
  // On Windows too, it sees paths with `/`.
  const slashed = arg => (typeof arg === 'string' ? arg.replaceAll('\\', '/') : arg)
  intercept((name, args, proceed) =>
    isHeartbeat(name, args)
      ? proceed()
      : interceptor(name, process.platform === 'win32' ? args.map(slashed) : args, proceed),
  )
  try {
    return await work()
  } finally {
    intercept(undefined)
  }
}

/** The calls that `work` makes, as `{ name, path, args }`; a descriptor is given as the path that it was opened with. */
async function recordCalls(work) {
  const calls = []
  const paths = new Map()
  await intercepting(async (name, args, proceed) => {
    calls.push({ name, path: paths.get(args[0]) ?? args[0], args })
    const result = await proceed()
    if (name === 'open') paths.set(result, args[0])
    return result
  }, work)
  return calls
}

/** Moves `Date.now` forward, for this test only. */
function fakeClock(t) {
  const { now } = Date
  let time = now()
  Date.now = () => time
  t.teardown(() => (Date.now = now))
  return { advance: ms => (time += ms) }
}

/** The process warnings of this test, which are then not printed. */
function catchWarnings(t) {
  const { emitWarning } = process
  const warnings = []
  process.emitWarning = warning => warnings.push(warning)
  t.teardown(() => (process.emitWarning = emitWarning))
  return warnings
}

/** The same sequence in [0, 1) for the same seed. */
function seeded(seed) {
  let state = (seed * 2654435761) % 2147483647 || 1
  return () => (state = (state * 48271) % 2147483647) / 2147483647
}

module.exports = { systemError, intercepting, recordCalls, fakeClock, catchWarnings, seeded }
