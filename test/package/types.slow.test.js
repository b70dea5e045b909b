const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { PAGES, examplesIn, projectWith, textOf } = require('../support/examples')
const { filesIn, tempDir } = require('../support/files')
const { hostPath, needsHosts } = require('../support/hosts')
const { ROOT, start } = require('../support/processes')

t.test('the guide names the version of @types/cacache that is tested here', needsHosts(), async t => {
  const { version } = require(hostPath('@types/cacache/package.json'))
  t.match(textOf('docs/replacing-cacache.md'), `\`@types/cacache\` ${version}`)
})

for (const [name, types] of [
  ['@types/cacache', hostPath('@types/cacache')],
  ['hashkeep', ROOT],
]) {
  t.test(`a program compiles against ${name}`, needsHosts(), async t => {
    const cwd = tempDir(t)
    fs.mkdirSync(path.join(cwd, 'node_modules'))
    fs.symlinkSync(types, path.join(cwd, 'node_modules/cacache'))
    fs.copyFileSync(path.join(__dirname, 'cacache-program.ts'), path.join(cwd, 'program.ts'))
    const flags = '--noEmit --strict --skipLibCheck --module node16 --target es2022 --types node --typeRoots'.split(' ')
    const args = [require.resolve('typescript/bin/tsc'), ...flags, path.join(ROOT, 'node_modules/@types'), 'program.ts']
    t.match(await start(process.execPath, args, { cwd }).done, { code: 0, stdout: /^$/ })
  })
}

t.test(
  'every example of a guide, and each that runs elsewhere, compiles under strict TypeScript',
  needsHosts(),
  async t => {
    const isGuide = page => /README|application|replacing|npm-cache|ci\.md|team-server/.test(page)
    const files = PAGES.flatMap(page =>
      examplesIn(textOf(page), isGuide(page) ? ['js', 'javascript', 'ts'] : undefined).map(({ source }, at) => [
        `${path.basename(page, '.md')}-${at}.mts`,
        source,
      ]),
    )
    t.ok(files.length > 20)
    // Since TypeScript 6, no `@types` package is read unless something refers to it.
    const compilerOptions = { noEmit: true, strict: true, skipLibCheck: true, module: 'nodenext', types: [] }
    const cwd = projectWith(t, { ...Object.fromEntries(files), 'tsconfig.json': JSON.stringify({ compilerOptions }) })
    const { done } = start(process.execPath, [require.resolve('typescript/bin/tsc')], { cwd })
    t.match(await done, { code: 0, stdout: /^$/ })
  },
)

t.test("what put gives fits ssri's types, and node:v8 is a serializer", async t => {
  const program = `
    import v8 from 'node:v8'
    import * as ssri from 'ssri'
    import { type Integrity, openCache, put } from 'hashkeep'

    const result = await put('cache', 'key', 'data')
    const theirs: [ssri.Integrity, ssri.IntegrityLike, ssri.IntegrityMap] = [result, result, result]
    ssri.checkData('data', result)
    ssri.parse(ssri.stringify(result)).match(result)
    result.match(ssri.fromData('data'))
    put.stream('cache', 'key').on('integrity', integrity => ssri.stringify(integrity))
    await put('cache', 'key', 'data', { integrity: result })
    const ours: [Integrity, string, string] = [result, result.digest, result.hashAlgorithm]

    const cache = openCache('cache')
    cache.json(undefined, { serializer: v8 })
    cache.json(undefined, { serializer: { serialize: value => JSON.stringify(value), deserialize: text => JSON.parse(text) } })
  `
  const cwd = tempDir(t)
  fs.mkdirSync(path.join(cwd, 'node_modules'))
  fs.symlinkSync(ROOT, path.join(cwd, 'node_modules/hashkeep'))
  fs.symlinkSync(path.join(ROOT, 'node_modules/@types'), path.join(cwd, 'node_modules/@types'))
  fs.writeFileSync(path.join(cwd, 'program.mts'), program)
  const flags = '--noEmit --strict --skipLibCheck --module nodenext --types node program.mts'.split(' ')
  const { done } = start(process.execPath, [require.resolve('typescript/bin/tsc'), ...flags], { cwd })
  t.match(await done, { code: 0, stdout: /^$/ })
  for (const name of filesIn(path.join(ROOT, 'dist')).filter(name => name.endsWith('.d.ts')))
    if (/['"]ssri['"]/.test(fs.readFileSync(path.join(ROOT, 'dist', name), 'utf8')))
      t.fail(`${name} needs ssri's types`)
})
