// One contender, once, in a process of its own. Prints what it measured as JSON.
const fs = require('node:fs')
const { monitorEventLoopDelay } = require('node:perf_hooks')
const { setTimeout: sleep } = require('node:timers/promises')
const { residentMiB } = require('./peak-memory')

const ADDED_MS = 5
const FILE_CALLS =
  'open close read write fstat stat lstat futimes utimes readdir mkdir rmdir rename link unlink fsync copyFile symlink readlink'.split(
    ' ',
  )

/** As on a network file system: a synchronous call blocks for longer, and one on the pool answers later. */
function slowDownFileCalls() {
  const cell = new Int32Array(new SharedArrayBuffer(4))
  for (const name of FILE_CALLS) {
    const [inline, pooled] = [fs[`${name}Sync`], fs[name]]
    fs[`${name}Sync`] = (...args) => Atomics.wait(cell, 0, 0, ADDED_MS) && inline(...args)
    fs[name] = (...args) => void setTimeout(pooled, ADDED_MS, ...args)
  }
}

async function main() {
  const { row: name, contender, context, slow } = JSON.parse(process.argv[2])
  const row = require('./rows').find(each => each.name === name)
  // A contender does its untimed set-up, and returns the work. That returns how many units it did, or its own figures.
  const work = await row.contenders[contender]({ ...context, slow })
  if (slow) slowDownFileCalls()
  const delay = monitorEventLoopDelay({ resolution: 1 })
  if (row.watchLoop) await sleep(5, delay.enable())
  const start = performance.now()
  const outcome = await work()
  const ms = performance.now() - start
  if (row.watchLoop) await sleep(2)
  const figures = typeof outcome === 'object' ? outcome : { ms: ms / outcome }
  process.stdout.write(
    JSON.stringify({ loopP99: delay.percentile(99) / 1e6, residentMiB: residentMiB(), note: context.note, ...figures }),
    () => process.exit(),
  )
}

main()
