// The 1.0.0 release, built from this repository's history.
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const path = require('node:path')
const { ROOT } = require('./processes')

const COMMIT = '43234c8f27185b1f4722f1f9afc979b74979b5c3'
// Below the root, so that the release finds its packages in this node_modules.
const FOLDER = path.join(ROOT, '.tap', `release-${COMMIT.slice(0, 7)}`)

/** False in a shallow clone or a tarball. */
const available = fs.existsSync(FOLDER) || spawnSync('git', ['cat-file', '-e', COMMIT], { cwd: ROOT }).status === 0

/** The folder of the built release, for `require`. The first call builds it, and later runs reuse that. */
function builtRelease() {
  if (fs.existsSync(FOLDER)) return FOLDER
  fs.mkdirSync(path.dirname(FOLDER), { recursive: true })
  const draft = fs.mkdtempSync(`${FOLDER}-`)
  try {
    const file = path.join(draft, 'source.tar')
    execFileSync('git', ['archive', '-o', file, COMMIT, 'lib', 'package.json', 'tsconfig.json'], { cwd: ROOT })
    require('tar').extract({ file, cwd: draft, sync: true })
    fs.rmSync(file)
    // Unchecked, since the packages' types may move on or go.
    execFileSync(process.execPath, [require.resolve('typescript/bin/tsc'), '--noCheck', '--declaration', 'false'], {
      cwd: draft,
      env: { ...process.env, NODE_V8_COVERAGE: '' },
      stdio: ['ignore', 2, 2],
    })
    fs.renameSync(draft, FOLDER)
  } catch (error) {
    // Another process may have built it meanwhile.
    if (!fs.existsSync(FOLDER)) throw error
  } finally {
    fs.rmSync(draft, { recursive: true, force: true })
  }
  return FOLDER
}

module.exports = { available, builtRelease }
