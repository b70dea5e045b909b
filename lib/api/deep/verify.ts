// `hashkeep/lib/verify`, and the package's own `verify`.
import { lastRun, verify } from '../maintenance'

// Node finds a CommonJS file's named exports by reading it for lines like this one.
module.exports.lastRun = undefined

export = Object.assign(verify, { lastRun })
