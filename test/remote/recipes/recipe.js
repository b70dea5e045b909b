const fs = require('node:fs')
const path = require('node:path')
const { projectWith, textOf } = require('../../support/examples')

const BACKENDS = path.join(__dirname, '../../backends/node_modules')

/**
 * Copies a recipe into a new project, as a user does, and connects with `args`. Gives its `adapter`, and `open`, which
 * makes another store over that.
 */
async function runRecipe(t, name, ...args) {
  const cwd = projectWith(t, { 'recipe.js': textOf(`recipes/${name}.js`) })
  for (const client of ['@opensearch-project', 'rocksdb'])
    fs.symlinkSync(path.join(BACKENDS, client), path.join(cwd, 'node_modules', client))
  const { connect, storeOf } = require(path.join(cwd, 'recipe.js'))
  const adapter = await connect(...args)
  return { adapter, open: () => storeOf(adapter) }
}

module.exports = { runRecipe }
