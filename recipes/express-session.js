// A session store for express-session. Run `npm install express-session keyv`, and copy this file into your project.
//
//   app.use(session({ secret, resave: false, saveUninitialized: false, store: new HashkeepSessions('sessions') }))
//
// A session lasts for its cookie's `maxAge`, or else an hour, from its last change. A full cache evicts the sessions
// that were used least recently, which logs their users out, so give sessions a folder of their own.
const { callbackify } = require('node:util')
const { Store } = require('express-session')
const { KeyvHashkeep } = require('hashkeep/keyv')
const { Keyv } = require('keyv')

const HOUR = 3_600_000

class HashkeepSessions extends Store {
  /** `options` are those of `openCache`. The umask keeps other users of the machine from reading the files. */
  constructor(dir, options) {
    super()
    const store = new KeyvHashkeep({ dir, maxSize: '500MB', umask: 0o077, ...options })
    const keyv = new Keyv({ store, namespace: 'sessions', throwOnErrors: true })
    this.get = callbackify(async id => keyv.get(id))
    this.set = callbackify(async (id, data) => void (await keyv.set(id, data, data.cookie.maxAge ?? HOUR)))
    this.destroy = callbackify(async id => void (await keyv.delete(id)))
  }
}

module.exports = { HashkeepSessions }
