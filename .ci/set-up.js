// Installs the dependencies if they are missing or out of date, then builds. It is why a fresh clone needs no other step.
// An install from git runs it as `postprepare`: npm would report a `prepare` script as an install script.
const { execSync } = require('node:child_process')
const { chmodSync, existsSync, readFileSync, rmSync } = require('node:fs')
const { join } = require('node:path')

const root = join(__dirname, '..')
// On stderr, because `npm pack` runs this and its stdout is the tarball's name.
const run = command => execSync(command, { cwd: root, stdio: ['ignore', 2, 2] })
const readJson = path => JSON.parse(readFileSync(join(root, path), 'utf8'))

const { dependencies, devDependencies } = readJson('package.json')
const { packages } = readJson('package-lock.json')
const isInstalled = name => {
  const manifest = `node_modules/${name}/package.json`
  return existsSync(join(root, manifest)) && readJson(manifest).version === packages[`node_modules/${name}`].version
}

if (!Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  run('npm ci --include=dev --ignore-scripts --no-audit --no-fund --no-dry-run --no-global')
}
rmSync(join(root, 'dist'), { recursive: true, force: true })
run(`"${process.execPath}" node_modules/typescript/bin/tsc`)
chmodSync(join(root, 'dist/cli/main.js'), 0o755)
