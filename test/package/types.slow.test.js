const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { tempDir } = require('../support/files')
const { hostPath, needsHosts } = require('../support/hosts')
const { ROOT, start } = require('../support/processes')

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
