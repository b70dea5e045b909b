// Each `js` or `ts` example in the docs runs. Those that need a server are `javascript`.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const { version } = require('../../package.json')
const { PAGES, brokenLinksIn, examplesIn, runExample, textOf } = require('../support/examples')
const { needsHosts } = require('../support/hosts')
const { ROOT, run } = require('../support/processes')
const { FULL_ONLY } = require('../support/quick')

for (const page of PAGES) {
  const text = textOf(page)
  t.test(page, async t => {
    t.same(
      brokenLinksIn(page, target => fs.existsSync(path.join(ROOT, target))),
      [],
      'its links lead somewhere',
    )
    const tarballs = text.match(/hashkeep-[\d.]+\.tgz/g) ?? []
    t.same(
      tarballs.filter(name => name !== `hashkeep-${version}.tgz`),
      [],
      "it names this version's tarball",
    )
    for (const example of examplesIn(text))
      await t.test(example.title, { ...(example.usesHosts && needsHosts()), ...FULL_ONLY }, t =>
        t.resolves(runExample(t, example)),
      )
  })
}

t.test('the demo that `npm start` runs', FULL_ONLY, async t => {
  t.match(
    (await run(process.execPath, [path.join(ROOT, 'docs', 'demo.js')])).stdout,
    /Stored \d+[^]*EINTEGRITY[^]*1 corrupt/,
  )
})
