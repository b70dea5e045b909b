// A session store for express-session. Run `npm install express-session keyv`, and copy this file into your project.
//
//   app.use(session({ secret, resave: false, saveUninitialized: false, store: new HashkeepSessions('sessions') }))
//
// A session lasts for its cookie's `maxAge`, or else an hour, from its last change. A full cache evicts the sessions
// that were used least recently, which logs their users out, so give sessions a folder of their own.
//
// On several machines, pass `{ remotes: [{ url: 'redis://host', timeout: '1s' }], refresh: 'strict' }` too. Without
// 'strict', other machines miss a logout. While the remote is down they go on honouring the session, and a change that
// they make to it is newer than the logout, and so undoes it.
const { setTimeout } = require('node:timers/promises')
const { callbackify } = require('node:util')
const { Store } = require('express-session')
const { KeyvHashkeep } = require('hashkeep/keyv')
const { Keyv } = require('keyv')

const HOUR = 3_600_000
const MAX_UPLOAD_WAIT_MS = 500

class HashkeepSessions extends Store {
  /** `options` are those of `openCache`. The umask keeps other users of the machine from reading the files. */
  constructor(dir, options) {
    super()
    const store = new KeyvHashkeep({ dir, maxSize: '500MB', umask: 0o077, ...options })
    const keyv = new Keyv({ store, namespace: 'sessions', throwOnErrors: true })
    // The next request may go to another machine. A change that does not arrive now is sent later.
    const shared = () =>
      Promise.race([store.cache.flush().catch(() => {}), setTimeout(MAX_UPLOAD_WAIT_MS, undefined, { ref: false })])
    this.get = callbackify(async id => keyv.get(id))
    this.set = callbackify(async (id, data) => keyv.set(id, data, data.cookie.maxAge ?? HOUR).then(shared))
    this.destroy = callbackify(async id => keyv.delete(id).then(shared))
  }
}

module.exports = { HashkeepSessions }
