import { formatSize } from '../../base/units'
import type { CommandSpec } from '../session'
import { bar, plural } from '../text'

const CHART_WIDTH = 30

const column = (bytes: number): string => formatSize(bytes).padStart(9)

export const du: CommandSpec = {
  usage: 'du',
  summary: 'Show what takes the space, and how recently it was used',
  examples: ['hashkeep du --npm'],
  async run(session) {
    const usage = await session.cache.usage(session.long)
    const most = Math.max(1, ...usage.byLastUse.map(({ size }) => size))
    await session.result(
      usage,
      `${session.cache.dir}: ${plural(usage.entries, 'entry', 'entries')}, ${formatSize(usage.size)} of values`,
      '',
      `${column(usage.diskSize)}  on disk`,
      `${column(usage.liveSize)}  live`,
      `${column(usage.reclaimableSize)}  reclaimable by 'hashkeep prune'`,
      `${column(usage.savedBySharing)}  saved by sharing equal content`,
      ...(usage.entries === 0
        ? []
        : [
            '',
            'Largest entries',
            ...usage.largest.map(({ key, size }) => `${column(size)}  ${key}`),
            '',
            'By last use',
            ...usage.byLastUse.map(
              ({ label, entries, size }) =>
                `  ${(label === 'older' ? label : `past ${label}`).padEnd(11)}${bar(size / most, CHART_WIDTH)} ${column(size)}  ${plural(entries, 'entry', 'entries')}`,
            ),
          ]),
    )
  },
}
