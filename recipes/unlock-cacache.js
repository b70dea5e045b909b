// Takes the copies of cacache that lie inside other packages out of the package-lock.json in the working folder, because
// npm does not apply a new `file:` override to those. All other versions stay locked. Run `npm install` afterwards.
const fs = require('node:fs')

const NESTED = /\/node_modules\/cacache(\/|$)/

const lock = JSON.parse(fs.readFileSync('package-lock.json', 'utf8'))
for (const path of Object.keys(lock.packages)) if (NESTED.test(path)) delete lock.packages[path]
fs.writeFileSync('package-lock.json', `${JSON.stringify(lock, null, 2)}\n`)
