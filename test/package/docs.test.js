// Each `js` example in the README and the docs runs as a module, in an empty folder. Those that need a server are `javascript`.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { filesIn, tempDir, writeFiles } = require('../support/files')
const { ROOT, run } = require('../support/processes')

const pages = [
  'README.md',
  ...filesIn(path.join(ROOT, 'docs'))
    .filter(name => name.endsWith('.md'))
    .map(name => `docs/${name}`),
]

for (const page of pages) {
  const text = fs.readFileSync(path.join(ROOT, page), 'utf8')
  t.test(page, async t => {
    const links = [...text.matchAll(/\]\((?!https?:)([^)#]+)/g)].map(match => match[1])
    t.same(
      links.filter(link => !fs.existsSync(path.join(ROOT, path.dirname(page), link))),
      [],
      'its links lead somewhere',
    )
    for (const [, example] of text.matchAll(/^```js\n(.*?)^```/gms)) {
      // A line that ends in `// => value` is an assertion.
      const checked = example.replace(/^( *)(\S.*?) +\/\/ => (.*)$/gm, '$1assert.deepEqual($2, $3)')
      const cwd = writeFiles(tempDir(t), {
        'example.mjs': `import assert from 'node:assert/strict'\n${checked}`,
        'node_modules/.keep': '',
      })
      fs.symlinkSync(ROOT, path.join(cwd, 'node_modules', 'hashkeep'))
      for (const name of ['keyv', 'zod'])
        fs.symlinkSync(path.join(ROOT, 'node_modules', name), path.join(cwd, 'node_modules', name))
      await t.resolves(
        run(process.execPath, ['example.mjs'], { cwd }),
        example.split('\n').find(line => line && !line.startsWith('import')),
      )
    }
  })
}

t.test('the demo that `npm start` runs', async t => {
  t.match(
    (await run(process.execPath, [path.join(ROOT, 'docs', 'demo.js')])).stdout,
    /Stored \d+[^]*EINTEGRITY[^]*1 corrupt/,
  )
})
