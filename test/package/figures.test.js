// How the benchmark's results reach the README.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { publish } = require('../../bench/publish')
const README_ROWS = require('../../bench/readme-rows')
const { summarize, tableLine } = require('../../bench/report')
const { textOf } = require('../support/examples')
const { tempDir, writeFiles } = require('../support/files')
const { FULL_ONLY } = require('../support/quick')

const PAGES = ['README.md', 'contributing/performance.md']

const copyOfPages = t => writeFiles(tempDir(t), Object.fromEntries(PAGES.map(page => [page, textOf(page)])))
const pagesIn = root => PAGES.map(page => fs.readFileSync(path.join(root, page), 'utf8'))

t.test('a single sample prints no spread, and stays out of the README', async t => {
  const root = copyOfPages(t)
  const row = { name: 'verify, a real npm cache', job: 'npm' }
  const published = (...times) => {
    const runs = factor => times.map(ms => ({ ms: ms * factor, note: '200 MB, 1,400 entries' }))
    publish(root, [row], tableLine(summarize(row, { hashkeep: runs(1), cacache: runs(2), floor: runs(0.5) })))
    return pagesIn(root).map(page => page.match(/^.*1,400 entries.*/m)?.[0])
  }
  t.strictSame(published(100), [
    undefined,
    '| verify, a real npm cache (200 MB, 1,400 entries) | 100 ms | cacache 200 ms | 2.00x | floor 50 ms |',
  ])
  t.equal(published(90, 100, 110)[0], '| `verify` (200 MB, 1,400 entries) | 100 ms ±10% | cacache 200 ms ±10% |')
})

t.test("the README's figures are those of the full tables", FULL_ONLY, async t => {
  const rows = require('../../bench/rows')
  t.same(
    Object.keys(README_ROWS).filter(name => !rows.some(row => row.name === name && row.rounds !== 1)),
    [],
    'each of its rows exists, and takes several samples',
  )
  const root = copyOfPages(t)
  publish(root, rows, '')
  t.same(pagesIn(root), PAGES.map(textOf))
})
