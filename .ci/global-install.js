// Mends `npm install -g GIT_URL`. To prepare its throwaway clone, npm runs a second install there, which is global too.
// That one puts a link to the clone in place of the folder that the first is filling, and the clone is then deleted.
const { cpSync, existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } = require('node:fs')
const { basename, join } = require('node:path')

/** Once the second install is over, puts a folder back, with the packages that the lost one had. */
function mendGlobalInstall(root, lockedPackages) {
  const { npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: isSecondInstall } = process.env
  if (!prefix || isSecondInstall || !basename(root).startsWith('git-clone')) return
  const home = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules', 'hashkeep')
  if (!existsSync(home) || !lstatSync(home).isSymbolicLink() || realpathSync(home) !== realpathSync(root)) return
  unlinkSync(home)
  mkdirSync(home)
  for (const [folder, { dev, optional, peer }] of Object.entries(lockedPackages))
    if (folder && !dev && !optional && !peer) cpSync(join(root, folder), join(home, folder), { recursive: true })
}

module.exports = { mendGlobalInstall }
