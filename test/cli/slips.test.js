// What a hurried user types.
const fs = require('node:fs')
const path = require('node:path')
const t = require('tap')
const hashkeep = require('../..')
const { filesIn, fingerprint, tempDir, tempIn, writeFiles } = require('../support/files')
const { cli, run, startCli, until } = require('../support/processes')

t.test("the commands that delete refuse another tool's folder", async t => {
  const tag = 'Signature: 8a477f597d28d172789f06886806bc55\n# Made by cargo.\n'
  const files = { 'CACHEDIR.TAG': tag, 'tmp/notes.txt': '', 'content-v2/about.md': '', 'index-v1/page.html': '' }
  const dir = writeFiles(tempDir(t), files)
  const before = fingerprint(dir)
  for (const result of await Promise.all(
    [['verify'], ['prune'], ['rm', '--all']].map(args => cli([...args, '--cache', dir])),
  ))
    t.match(result, { code: 2, stderr: /does not look like a cache/ })
  t.same(fingerprint(dir), before)
})
