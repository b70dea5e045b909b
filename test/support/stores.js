const { fileStore } = require('hashkeep/stores')
const { tempDir } = require('./files')

/** A file store that logs its calls as `call index` or `call content`. `before` may delay or fail one. */
function watchedStore(t, before = () => {}) {
  const dir = tempDir(t)
  const inner = fileStore(dir)
  const store = {
    dir,
    calls: [],
    label: 'watched',
    list: (...args) => inner.list(...args),
    close: async () => void store.calls.push('close'),
  }
  for (const method of ['get', 'put', 'has', 'delete']) {
    store[method] = async (name, ...args) => {
      const call = `${method} ${name.split('-')[0]}`
      store.calls.push(call)
      await before(call, name)
      return inner[method](name, ...args)
    }
  }
  return store
}

/** Holds up whoever awaits `passed` until `open` is called. */
function gate() {
  let open
  const passed = new Promise(resolve => (open = resolve))
  return { passed, open }
}

module.exports = { watchedStore, gate }
