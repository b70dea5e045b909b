// A project that has installed this project's own tools with the real npm, from a registry on loopback.
const fs = require('node:fs')
const path = require('node:path')

const support = () => require('../test/support/npm')
const PACKAGES = ['tap', 'eslint', 'typescript-eslint', '@aws-sdk/client-s3', 'fast-check', 'cacache', 'publint']

const prepareNpm = (_dir, shared) =>
  shared.once('npm', async dir => {
    const { npm, npmOnHashkeep, startRegistry, stockNpm } = support()
    const { devDependencies } = require('../package.json')
    const [cwd, cache] = ['project', 'cache'].map(name => path.join(dir, name))
    const { url, stop } = await startRegistry()
    fs.mkdirSync(cwd)
    fs.writeFileSync(
      path.join(cwd, 'package.json'),
      JSON.stringify({ dependencies: Object.fromEntries(PACKAGES.map(name => [name, devDependencies[name]])) }),
    )
    await npm(stockNpm(), ['install', '--ignore-scripts', '--legacy-peer-deps'], {
      cwd,
      cache,
      registry: { url },
    }).finally(stop)
    return {
      project: cwd,
      cache,
      registry: { url },
      homes: { hashkeep: npmOnHashkeep(path.join(dir, 'npm')), stock: stockNpm() },
    }
  })

/** Milliseconds for `npm ci --offline` in a new folder, with the npm of this name. */
async function install({ project, homes, scratch, ...where }, name, folder, nodeArgs) {
  const cwd = path.join(scratch, folder)
  for (const file of ['package.json', 'package-lock.json']) fs.cpSync(path.join(project, file), path.join(cwd, file))
  const start = performance.now()
  await support().npm(homes[name], ['ci', '--offline', '--ignore-scripts', '--legacy-peer-deps'], {
    ...where,
    cwd,
    nodeArgs,
  })
  return performance.now() - start
}

module.exports = { prepareNpm, install }
