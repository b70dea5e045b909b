// Preloaded by the runner. To learn which test an uncaught error belongs to, tap hooks every promise, which takes up
// to a third of a test's time. This blames the first unfinished test instead, and the error still fails the file.
const unfinished = []

class Domain {
  constructor(onerror) {
    unfinished.push(this)
    this.onerror = onerror
  }

  destroy() {
    if (unfinished.includes(this)) unfinished.splice(unfinished.indexOf(this), 1)
  }
}

if (require('node:worker_threads').isMainThread) {
  const id = require.resolve('async-hook-domain', { paths: [require.resolve('tap')] })
  require.cache[id] = { id, filename: id, loaded: true, exports: { Domain } }
  process.on('uncaughtException', (error, origin) => {
    process.exitCode = 1
    if (unfinished.length === 0) throw error
    // The first is the file's own.
    const blamed = unfinished[1] ?? unfinished[0]
    blamed.onerror(error, origin)
  })
}
