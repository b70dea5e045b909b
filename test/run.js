// Runs the test files whose paths contain any of the arguments; all of them without arguments.
// They use tap, under Node's runner: tap's own would load its hooks into every subprocess that a test starts.
const { spawnSync } = require('node:child_process')
const { readdirSync } = require('node:fs')
const { join, relative } = require('node:path')

function testFiles(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap(entry => {
    const path = join(folder, entry.name)
    if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : testFiles(path)
    return entry.name.endsWith('.test.js') ? relative('.', path) : []
  })
}

const wanted = process.argv.slice(2)
const files = testFiles(__dirname).filter(file => wanted.length === 0 || wanted.some(part => file.includes(part)))
if (files.length === 0) throw new Error(`No test file matches ${wanted.join(' ')}`)
const env = { TAP_TIMEOUT: '600', ...process.env }
const args = ['--test', '--test-concurrency=2', '--test-reporter=spec', ...files]
process.exitCode = spawnSync(process.execPath, args, { stdio: 'inherit', env }).status ?? 1
