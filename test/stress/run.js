// `npm run stress [-- PUTS]`
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { stress } = require('./stress')

async function main() {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'hashkeep-stress-'))
  const { puts, kills, passes, lost, errors } = await stress(dir, {
    puts: Number(process.argv[2] ?? 100_000),
    lifeMs: 3000,
  })
  fs.rmSync(dir, { recursive: true })
  console.log(`${puts} resolved puts, ${passes} finished runs of verify and prune, ${kills} kills: ${lost.length} lost`)
  for (const problem of [...lost, ...errors]) console.error(problem)
  process.exitCode = lost.length + errors.length > 0 ? 1 : 0
}

main()
