// `npm run bench [-- WORD...]` runs the rows whose names start with any of the words, or all of them.
// `--rounds=N` sets the samples for each contender. `--write` puts each row into the docs as it finishes.
// `--readme` chooses the rows that the README shows.
// `--releases` adds the earlier releases to the rows that compare libraries.
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { parseArgs } = require('node:util')
const { run } = require('../test/support/processes')
const { publish } = require('./publish')
const README_ROWS = require('./readme-rows')
const { HEADER_WITH_TARGETS, machine, releasesOf, summarize, tableLine, targetsOf } = require('./report')
const { preload } = require('./workload')

const { values: flags, positionals: words } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    write: { type: 'boolean' },
    readme: { type: 'boolean' },
    releases: { type: 'boolean' },
  },
})

// The rows read this as they load, here and in each sample's process.
if (flags.releases) process.env.HASHKEEP_BENCH_RELEASES = '1'
const rows = require('./rows')

async function sample(row, contender, context, { slow = false } = {}) {
  for (const name of row.reads ?? []) preload(context[name])
  // So that no contender pays for writing out the one before.
  execFileSync('sync')
  const job = {
    row: row.name,
    contender,
    slow,
    context: { ...context, scratch: fs.mkdtempSync(path.join(context.dir, 'sample-')) },
  }
  const { stdout } = await run(process.execPath, [path.join(__dirname, 'sample.js'), JSON.stringify(job)], {
    timeout: 900_000,
    // Node parses extra certificates at each start, which would count against every command.
    env: { AWS_EC2_METADATA_DISABLED: 'true', NODE_EXTRA_CA_CERTS: undefined },
  })
  if (row.bulky) fs.rmSync(job.context.scratch, { recursive: true })
  return JSON.parse(stdout)
}

async function measure(row, shared) {
  const dir = fs.mkdtempSync(path.join(shared.dir, 'row-'))
  const context = { dir, ...(await row.prepare?.(dir, shared)) }
  const names = Object.keys(row.contenders)
  const samples = Object.fromEntries(names.map(name => [name, []]))
  for (let round = 0; round < Math.min(Number(flags.rounds), row.rounds ?? Infinity); round++) {
    // Interleaved, and each goes first in turn.
    for (const at of names.keys()) {
      const name = names[(at + round) % names.length]
      samples[name].push(await sample(row, name, context))
    }
  }
  const slow = row.watchLoop ? await sample(row, names[0], context, { slow: true }) : undefined
  return summarize(row, samples, slow)
}

async function main() {
  const chosen = rows
    .filter(({ name }) => !flags.readme || name in README_ROWS)
    .filter(({ name }) => words.length === 0 || words.some(word => name.startsWith(word)))
  if (chosen.length === 0) throw new Error(`No row matches. The rows are:\n${rows.map(({ name }) => name).join('\n')}`)
  const made = new Map()
  const shared = {
    dir: fs.mkdtempSync(path.join(os.tmpdir(), 'hashkeep-bench-')),
    stops: [],
    /** A fixture that several rows use. */
    once: (name, make) =>
      made.get(name) ?? made.set(name, make(fs.mkdtempSync(path.join(shared.dir, 'shared-')))).get(name),
  }
  try {
    console.log(`${machine(flags.rounds)}\n\n${HEADER_WITH_TARGETS}`)
    for (const row of chosen) {
      if (row.missing) {
        console.log(`| ${row.name} | skipped: ${row.missing} is not installed |`)
        continue
      }
      const result = await measure(row, shared)
      const line = tableLine(result)
      console.log(`${line} ${targetsOf(result)} | ${releasesOf(result)} |`)
      if (flags.write) publish(path.join(__dirname, '..'), rows, line)
    }
  } finally {
    for (const stop of shared.stops) await stop()
    fs.rmSync(shared.dir, { recursive: true, force: true })
  }
}

main()
