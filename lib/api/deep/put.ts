// `hashkeep/lib/put`, and the package's own `put`.
import { put, putStream } from '../put'

// Node finds a CommonJS file's named exports by reading it for lines like this one.
module.exports.stream = undefined

export = Object.assign(put, { stream: putStream })
