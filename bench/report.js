const os = require('node:os')
const { VERSIONS } = require('../test/support/release')

const LOOP_LIMIT_MS = 10

const COLUMNS = ['work', 'hashkeep', 'compared with', 'ratio', 'others']

const lineOf = cells => `| ${cells.join(' | ')} |`
const headerOf = columns => `${lineOf(columns)}\n${lineOf(columns.map(() => '---'))}`

const HEADER = headerOf(COLUMNS)
/** Targets and earlier releases are for whoever runs the benchmark. The docs get only the figures. */
const HEADER_WITH_TARGETS = headerOf([...COLUMNS, 'targets', 'earlier releases'])

const median = values => values.toSorted((a, b) => a - b)[values.length >> 1]
const round = value =>
  Number(value.toPrecision(value >= 100 ? 3 : 2)).toLocaleString('en', { maximumFractionDigits: 3 })

function machine(rounds) {
  const cpus = os.cpus()
  return `${cpus[0].model}, ${cpus.length} cores, ${os.type()} ${os.release().split('-')[0]}, Node ${process.version}. Medians of up to ${rounds} runs, ± half their range.`
}

function formatTime({ ms, spread }) {
  const [value, unit] = ms >= 1000 ? [ms / 1000, 's'] : ms >= 1 ? [ms, 'ms'] : [ms * 1000, 'µs']
  return `${round(value)} ${unit}${spread === undefined ? '' : ` ±${Math.round(spread * 100)}%`}`
}

/** The first contender is hashkeep, and the second is what its target is set against. */
function summarize(row, samples, slow) {
  const all = Object.entries(samples).map(([name, runs]) => {
    const times = runs.map(({ ms }) => ms)
    const ms = median(times)
    const [loopP99, residentMiB, share] = ['loopP99', 'residentMiB', 'share'].map(figure =>
      median(runs.map(each => each[figure])),
    )
    return {
      name,
      ms,
      spread: times.length > 1 ? (Math.max(...times) - Math.min(...times)) / 2 / ms : undefined,
      loopP99,
      residentMiB,
      share,
      note: runs[0].note,
      detail: runs.find(run => run.ms === ms).detail,
    }
  })
  const releases = all.filter(({ name }) => VERSIONS.includes(name))
  const [ours, rival, ...others] = all.filter(each => !releases.includes(each))
  const floorShare = row.floorShare && others.find(({ name }) => name === 'floor').ms / ours.ms
  return { row, ours, rival, others, releases, slow, floorShare, ratio: rival.ms / ours.ms }
}

function tableLine({ row, ours, rival, others, slow, ratio, floorShare }) {
  const share = ({ share, detail }) =>
    detail ? `, ${detail}` : share === undefined ? '' : `, ${round(share * 100)}% of it in the cache`
  const named = each => `${each.name} ${formatTime(each)}${share(each)}`
  return lineOf([
    ours.note ? `${row.name} (${ours.note})` : row.name,
    formatTime(ours) +
      share(ours) +
      (slow ? `, loop ${round(ours.loopP99)} (${round(slow.loopP99)}) ms` : '') +
      (row.maxMiB ? `, peak ${Math.round(ours.residentMiB)} MiB` : ''),
    named(rival),
    `${ratio < 0.01 ? ratio.toPrecision(1) : ratio < 10 ? ratio.toFixed(2) : round(ratio)}x`,
    others.map(named).join('; ') + (floorShare ? `, of which hashkeep reaches ${Math.round(floorShare * 100)}%` : ''),
  ])
}

function targetsOf({ row, ours, slow, ratio, floorShare }) {
  const targets = [
    row.target && [`${row.target}x`, ratio >= row.target],
    row.floorShare && [`${row.floorShare} of the floor`, floorShare >= row.floorShare],
    row.maxMs && [`${row.maxMs} ms`, ours.ms <= row.maxMs],
    slow && [`loop ${LOOP_LIMIT_MS} ms`, Math.max(ours.loopP99, slow.loopP99) < LOOP_LIMIT_MS],
    row.maxMiB && [`${row.maxMiB} MiB`, ours.residentMiB < row.maxMiB],
  ]
  return targets
    .filter(Boolean)
    .map(([text, isMet]) => (isMet ? text : `**${text}, missed**`))
    .join('; ')
}

const releasesOf = ({ releases }) => releases.map(each => `${each.name} ${formatTime(each)}`).join('; ')

/** The row's name, note, ratio and times, from a line that `tableLine` made. */
function readLine(line) {
  const [, work = '', ours = '', rival = '', ratio = '', others = ''] = line.split('|').map(cell => cell.trim())
  const [, name, note = ''] = /^(.*?)( \(.*\))?$/.exec(work)
  const times = [ours, rival, ...others.split('; ')].filter(Boolean).map(cell => cell.replace(/(?<=±\d+%), .*/, ''))
  return { line, name, note, times, ratio: parseFloat(ratio.replaceAll(',', '')) }
}

module.exports = {
  HEADER,
  HEADER_WITH_TARGETS,
  headerOf,
  lineOf,
  machine,
  readLine,
  releasesOf,
  summarize,
  tableLine,
  targetsOf,
}
