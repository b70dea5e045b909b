const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { filesIn, tempDir } = require('../support/files')
const { ROOT, script } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')

const read = name => fs.readFileSync(path.join(ROOT, name), 'utf8')
const docs = filesIn(path.join(ROOT, 'docs'))
  .filter(name => name.endsWith('.md'))
  .map(name => read(`docs/${name}`))
  .join()
const entryPoints = [
  ...new Set(Object.values(require('../../package.json').exports).map(target => target.default ?? target)),
].filter(file => file.endsWith('.js'))

t.test(
  "cacache's functions load with the package, and nothing that only some programs need does",
  FULL_ONLY,
  async t => {
    const useAll = async (hashkeep, dir) => {
      const atStart = Object.keys(require.cache)
      await hashkeep.put.stream(dir, 'a', { memoize: true }).end('a'.repeat(600_000)).promise()
      await hashkeep.index.insert(dir, 'b', await hashkeep.put(dir, 'b', 'b'))
      await hashkeep.index.compact(dir, 'b', () => true)
      await hashkeep.get.stream(dir, 'a').concat()
      await hashkeep.tmp.withTmp(dir, folder => hashkeep.get.copy(dir, 'a', `${folder}/a`))
      await hashkeep.ls.stream(dir).collect()
      await hashkeep.rm(dir, 'a')
      await hashkeep.prune(dir)
      await hashkeep.verify(dir)
      await hashkeep.verify.lastRun(dir)
      await hashkeep.rm.all(dir)
      return { atStart, later: Object.keys(require.cache).slice(atStart.length) }
    }
    const { atStart, later } = await script(useAll, tempDir(t))
    t.same(later, [])
    t.same(
      atStart.filter(file => file.startsWith(path.join(ROOT, 'dist/chunks'))).map(file => path.basename(file)),
      ['put-get.js', 'functions.js'],
    )
    t.notMatch(atStart.join(), /node_modules\/(tar|yaml|commander)\//)
  },
)

// Node 20 aborts the whole process if a worker thread is terminated while it is in `require` of an ES module.
t.test('no dependency loads as an ES module', FULL_ONLY, async t => {
  const loadAll = (hashkeep, names) => {
    const load = require('node:module').createRequire(`${hashkeep.dist}/index.js`)
    names.forEach(load)
    const { isModuleNamespaceObject } = require('node:util').types
    return Object.keys(require.cache).filter(file => isModuleNamespaceObject(require.cache[file].exports))
  }
  t.same(await script(loadAll, Object.keys(require('../../package.json').dependencies)), [])
})

t.test('the docs describe every export, and the code of every error and warning', async t => {
  const names = entryPoints.flatMap(file => Object.keys(require(path.join(ROOT, file))))
  const methods = Object.getOwnPropertyNames(Object.getPrototypeOf(require('../..').openCache())).filter(
    name => !['constructor', 'keyspace'].includes(name),
  )
  t.same(
    [...names, ...methods].filter(name => !new RegExp(`(\`|\\.|{ )${name}\\b`).test(docs)),
    [],
  )
  const codes = read('lib/base/errors.ts').match(/(?<=\| ')E\w+/g)
  const warnings = read('lib/base/warn.ts').match(/(?<=\| ')HASHKEEP_\w+/g)
  t.same(
    [...codes, ...warnings].filter(code => !read('docs/errors.md').includes(`| \`${code}\` |`)),
    [],
  )
  t.ok(names.length > 30 && codes.length > 30 && warnings.length >= 8)
})

t.test(
  'the public types hold no any but where those of cacache do, and every option has a doc comment with its default',
  FULL_ONLY,
  async t => {
    const ts = require('typescript')
    const program = ts.createProgram(
      entryPoints.map(file => path.join(ROOT, file.replace(/js$/, 'd.ts'))),
      { module: ts.ModuleKind.Node16, types: [] },
    )
    const faults = []
    let options = 0
    for (const file of program
      .getSourceFiles()
      .filter(({ fileName }) => fileName.startsWith(path.join(ROOT, 'dist')))) {
      const visit = node => {
        if (node.name?.text === 'Untyped' && ts.isTypeAliasDeclaration(node)) return
        if (node.kind === ts.SyntaxKind.AnyKeyword) faults.push(`any in ${file.fileName}`)
        if (ts.isInterfaceDeclaration(node) && node.name.text.endsWith('Options') && isPublic(node.name.text)) {
          for (const member of node.members.filter(({ questionToken }) => questionToken && ++options)) {
            if (!/default/i.test(member.getFullText(file))) faults.push(`${node.name.text}.${member.name.text}`)
          }
        }
        ts.forEachChild(node, visit)
      }
      visit(file)
    }
    t.same([faults, options > 80], [[], true])
  },
)

const isPublic = name =>
  new RegExp(`\\b${name}\\b`).test(
    read('lib/types.ts') +
      read('lib/remote/stores.ts') +
      'LongCallOptions OwnerOptions RecordOptions WriteOptions ReadOptions',
  )

t.test(
  'the lint rule catches an import that points up or sideways, or goes round, or writes a record',
  FULL_ONLY,
  async t => {
    const eslint = new (require('eslint').ESLint)({ cwd: ROOT })
    const lint = async (file, line) =>
      (await eslint.lintText(`${line}\n${read(file)}`, { filePath: file }))[0].messages.map(({ message }) => message)
    t.same(await lint('lib/base/fifo.ts', "import '../format/layout'"), ['format/layout.ts is in a higher layer'])
    t.same(await lint('lib/fs/pacer.ts', "import './io'"), ['fs/io.ts leads back to this file'])
    t.same(await lint('lib/cache/events.ts', "import '../api/cacache-types'"), [
      "api/cacache-types.ts is beside this file's folder, not below it",
    ])
    t.match(await lint('lib/server/lifetime.ts', "export { appendRecord } from '../core/entries/bucket-write'"), [
      /Change a key with commit/,
    ])
  },
)
