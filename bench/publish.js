// The table in the docs is the only record of results, and the chart is drawn from it.
const fs = require('node:fs')
const path = require('node:path')
const { chart } = require('./chart')
const { HEADER, readLine } = require('./report')

const RESULTS = /(?<=<!-- results -->\n)[^]*(?=<!-- end of results -->)/

/** Puts one row's line into the table in `docs`. The lines of the other `rows` stay, in the order of `rows`. */
function publish(docs, rows, line) {
  const file = path.join(docs, 'performance.md')
  const page = fs.readFileSync(file, 'utf8')
  const known = [...RESULTS.exec(page)[0].split('\n'), line].map(readLine)
  const results = rows.flatMap(({ name, headline }) => {
    const result = known.findLast(each => each.name === name)
    return result ? [{ ...result, headline }] : []
  })
  const table = [HEADER, ...results.map(result => result.line)].join('\n')
  fs.writeFileSync(
    file,
    page.replace(RESULTS, () => `\n${table}\n\n`),
  )
  fs.writeFileSync(path.join(docs, 'performance.svg'), chart(results.filter(({ headline }) => headline)))
}

module.exports = { publish }
