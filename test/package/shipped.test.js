// The manual as a user gets it.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { brokenLinksIn, textOf } = require('../support/examples')
const { tempDir } = require('../support/files')
const { npm, stockNpm } = require('../support/npm')
const { ROOT } = require('../support/processes')

const MOST_WORDS = 22_000
/** What installs and builds make. None of it is Markdown that could ship. */
const MADE = /^(\.git|\.tap|dist|node_modules)$/

/** The paths that `npm pack` takes. It packs a copy with no scripts, since `prepare` would build beside other tests. */
async function shippedFiles(t) {
  const cwd = tempDir(t)
  const filter = file => !MADE.test(path.basename(file))
  fs.cpSync(ROOT, cwd, { recursive: true, filter })
  const manifest = { ...JSON.parse(textOf('package.json')), scripts: undefined }
  fs.writeFileSync(path.join(cwd, 'package.json'), JSON.stringify(manifest))
  const settings = { cwd, cache: tempDir(t), registry: { url: 'http://127.0.0.1:1' } }
  const { stdout } = await npm(stockNpm(), ['pack', '--dry-run', '--json', '--offline'], settings)
  return Object.values(JSON.parse(stdout))[0].files.map(file => file.path)
}

t.test('what npm pack ships', async t => {
  const files = await shippedFiles(t)
  const pages = files.filter(file => file.endsWith('.md'))
  t.ok(['README.md', 'CHANGELOG.md', 'docs/cache.md'].every(page => pages.includes(page)))

  const words = pages.flatMap(page => textOf(page).match(/\S+/g)).length
  t.ok(words <= MOST_WORDS, `the manual has ${words} words, as wc -w counts them`)

  for (const page of pages)
    t.same(
      brokenLinksIn(page, target => files.includes(target)),
      [],
      `${page} links only to shipped files and their headings`,
    )

  const manual = pages.map(textOf).join()
  t.same(
    files.filter(file => /^(docs|recipes)\//.test(file) && !manual.includes(`${path.basename(file)})`)),
    [],
    'a link leads to each page and recipe',
  )
})
