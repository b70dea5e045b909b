// The tables in contributing/performance.md are the only record of results. The chart and the README's table are made
// from them.
const fs = require('node:fs')
const path = require('node:path')
const { chart } = require('./chart')
const README_ROWS = require('./readme-rows')
const { HEADER, headerOf, lineOf, readLine } = require('./report')

const RESULTS = /(<!-- results: (\w+) -->\n)[^]*?(?=<!-- end of results -->)/g

function fillTables(file, tableOf) {
  const page = fs.readFileSync(file, 'utf8')
  fs.writeFileSync(
    file,
    page.replace(RESULTS, (_all, start, job) => `${start}\n${tableOf(job)}\n\n`),
  )
}

/** It leaves out the floor, which no user can run, and a row that rests on one sample, which has no spread. */
function readmeTable(results) {
  const lines = Object.entries(README_ROWS).flatMap(([name, title]) => {
    const result = results.find(each => each.name === name)
    if (!result?.times.every(time => time.includes('±'))) return []
    const [ours, ...others] = result.times.filter(time => !time.startsWith('floor '))
    return lineOf([title + result.note, ours, others.join('; ')])
  })
  return [headerOf(['job', 'hashkeep', 'compared with']), ...lines].join('\n')
}

/** Puts one row's line into its job's table below `root`. The lines of the other `rows` stay, in the order of `rows`. */
function publish(root, rows, line) {
  const file = path.join(root, 'contributing/performance.md')
  const known = [...fs.readFileSync(file, 'utf8').split('\n'), line].map(readLine)
  const results = rows.flatMap(({ name, headline, job }) => {
    const result = known.findLast(each => each.name === name)
    return result ? [{ ...result, headline, job }] : []
  })
  fillTables(file, job => [HEADER, ...results.filter(each => each.job === job).map(each => each.line)].join('\n'))
  fillTables(path.join(root, 'README.md'), () => readmeTable(results))
  fs.writeFileSync(file.replace(/md$/, 'svg'), chart(results.filter(({ headline }) => headline)))
}

module.exports = { publish }
