// Trees of real files: the packages that this project installs.
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const path = require('node:path')
const { filesIn } = require('../../test/support/files')
const { ROOT } = require('../../test/support/processes')
const { MiB, sourceOf } = require('../workload')

const FILES = 10_000

const openCache = dir => require('../..').openCache(dir)
const command = (file, args) => () => execFileSync(file, args) && 1

const prepare = (_dir, shared) =>
  shared.once('tree', async dir => {
    const [source, archive, cache] = ['source', 'tree.tar', 'cache'].map(name => path.join(dir, name))
    const modules = path.join(ROOT, 'node_modules')
    for (const name of filesIn(modules).slice(-FILES))
      fs.cpSync(path.join(modules, name), path.join(source, name), { verbatimSymlinks: true })
    execFileSync('tar', ['-cf', archive, '-C', source, '.'])
    await openCache(cache).putTree('tree', source)
    return { source, archive, cache }
  })

const copying = ({ source, scratch }) => command('cp', ['-a', source, path.join(scratch, 'copy')])

module.exports = [
  {
    name: 'putTree, 10,000 files',
    prepare,
    reads: ['source', 'cache', 'archive'],
    contenders: {
      hashkeep:
        ({ source, scratch }) =>
        () =>
          openCache(scratch)
            .putTree('tree', source)
            .then(() => 1),
      'cp -a': copying,
      'tar -c': ({ source, scratch }) => command('tar', ['-cf', path.join(scratch, 'tree.tar'), '-C', source, '.']),
    },
  },
  {
    name: 'copyTree, 10,000 files',
    target: 0.5,
    watchLoop: true,
    prepare,
    reads: ['source', 'cache', 'archive'],
    contenders: {
      hashkeep:
        ({ cache, scratch }) =>
        () =>
          openCache(cache)
            .copyTree('tree', path.join(scratch, 'copy'))
            .then(entry => entry.tree && 1),
      'cp -a': copying,
      'tar -x': ({ archive, scratch }) => command('tar', ['-xf', archive, '-C', scratch]),
    },
  },
  {
    name: 'putTree and copyTree, one 512 MiB file',
    maxMiB: 150,
    rounds: 3,
    bulky: true,
    reads: ['source'],
    prepare: async dir => {
      fs.mkdirSync(path.join(dir, 'source'))
      await fs.promises.writeFile(path.join(dir, 'source', 'large'), sourceOf(512 * MiB))
      return { source: path.join(dir, 'source') }
    },
    contenders: {
      hashkeep:
        ({ source, scratch }) =>
        async () => {
          const cache = openCache(path.join(scratch, 'cache'))
          await cache.putTree('tree', source)
          return (await cache.copyTree('tree', path.join(scratch, 'copy'))).tree && 1
        },
      'cp -a': copying,
    },
  },
]
