// Packages from test/backends, which has an install of its own.
const fs = require('node:fs')
const { createRequire } = require('node:module')
const path = require('node:path')

const folder = path.join(__dirname, '..', '..', 'backends')

const requireBackend = createRequire(path.join(folder, 'package.json'))
const hasBackend = (...names) => names.every(name => fs.existsSync(path.join(folder, 'node_modules', name)))

module.exports = { hasBackend, requireBackend }
