const t = require('tap')
const { tempDir, tempIn } = require('../support/files')
const { stress } = require('./stress')

t.test('no resolved put is lost', async t => {
  const dir = tempDir(t)
  const { puts, kills, passes, lost, errors } = await stress(dir, { puts: 4000, lifeMs: 800 })
  t.same([lost, errors], [[], []], `${puts} puts, ${kills} kills, ${passes} runs of maintenance`)
  if (process.platform === 'linux') t.same(tempIn(dir), [])
})
