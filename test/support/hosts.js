// Packages from test/hosts, which has an install of its own.
const fs = require('node:fs')
const { createRequire } = require('node:module')
const path = require('node:path')
const { needs } = require('./servers/require')

const FOLDER = path.join(__dirname, '..', 'hosts')

const hostPath = (...names) => path.join(FOLDER, 'node_modules', ...names)
const requireHost = createRequire(path.join(FOLDER, 'package.json'))
const needsHosts = (isThere = true, what = 'test/hosts') => needs(isThere && fs.existsSync(hostPath()), what)

module.exports = { hostPath, needsHosts, requireHost }
