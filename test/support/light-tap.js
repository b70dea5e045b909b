// Preloaded by the runner. To learn which test an uncaught error belongs to, tap hooks every promise, which takes up
// to a third of a test's time. This blames the innermost running test instead, and the error still fails the file.
const running = []

class Domain {
  constructor(onerror) {
    running.push(this)
    this.onerror = onerror
  }

  destroy() {
    if (running.includes(this)) running.splice(running.indexOf(this), 1)
  }
}

if (require('node:worker_threads').isMainThread) {
  const id = require.resolve('async-hook-domain', { paths: [require.resolve('tap')] })
  require.cache[id] = { id, filename: id, loaded: true, exports: { Domain } }
  process.on('uncaughtException', (error, origin) => {
    process.exitCode = 1
    if (running.length === 0) throw error
    running.at(-1).onerror(error, origin)
  })
}
