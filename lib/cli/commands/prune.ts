import { Option } from 'commander'
import { type Duration, MINUTE, type Size, formatSize } from '../../base/units'
import type { Reason } from '../../maintain/survey/tables'
import { refuseForeignFolder } from '../cache-folder'
import { wrongUsage } from '../failure'
import { dryRunOption, durationOption, sizeOption } from '../options'
import type { CommandSpec, Session } from '../session'
import { plural } from '../text'
import { confirmIfDoubted } from '../warnings'

interface PruneOptions {
  maxSize?: Size
  maxAge?: Duration
  grace?: Duration
  yes?: boolean
  dryRun?: boolean
  remotes?: boolean
}

/** Stock npm may be writing beside us, and it pins nothing. */
const LOCAL_GRACE = 5 * MINUTE
const MAX_FAILURES_SHOWN = 20
/** The flags and settings that decide how much goes. */
const LIMITS = ['--max-size', '--max-age', '--grace', 'maxSize']

const CAUSES: Record<Reason, string> = {
  expired: 'expired',
  filtered: 'filtered out',
  damaged: 'without content',
  maxAge: 'unused for too long',
  maxSize: 'least recently used',
}

async function pruneLocal(
  session: Session,
  { maxSize, maxAge, grace = LOCAL_GRACE, dryRun }: PruneOptions,
): Promise<void> {
  await refuseForeignFolder(session.cache.dir)
  const report = await session.cache.prune({ maxSize, maxAge, grace, dryRun, ...session.long })
  const causes = Object.entries(report.removedBy)
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${count} ${CAUSES[reason as Reason]}`)
  const entries =
    plural(report.removedEntries, 'entry', 'entries') + (causes.length > 0 ? ` (${causes.join(', ')})` : '')
  await session.result(
    report,
    `${dryRun ? 'Would remove' : 'Removed'} ${entries}, ${plural(report.removedContent, 'content file')} and ${plural(report.removedTemp, 'leftover')}`,
    `${dryRun ? 'Would free' : 'Freed'} ${formatSize(report.freedSize)}: from ${formatSize(report.sizeBefore)} to ${formatSize(report.sizeAfter)}, with ${plural(report.keptEntries, 'entry', 'entries')} left`,
    ...report.failures.slice(0, MAX_FAILURES_SHOWN).map(({ path, code }) => `Could not delete ${path}: ${code}`),
  )
  const [failure] = report.failures
  if (failure)
    throw Object.assign(
      new Error(`${plural(report.failures.length, 'path')} could not be deleted. The first: ${failure.message}`),
      { code: failure.code },
    )
}

async function pruneRemotes(session: Session, { maxSize, maxAge, grace, dryRun }: PruneOptions): Promise<void> {
  if (maxSize !== undefined || maxAge !== undefined)
    throw wrongUsage('--max-size and --max-age are for the local cache; a remote is bounded by --ttl on its entries')
  const reports = await session.cache.pruneRemotes({ grace, dryRun, ...session.long })
  await session.result(
    reports,
    ...reports.flatMap(report => [
      `${report.remote}: ${dryRun ? 'would delete' : 'deleted'} ${plural(report.expiredRecords, 'expired record')} and ${plural(report.orphans, 'orphan')} (${formatSize(report.freedSize)})`,
      `  ${plural(report.keptRecords, 'record')} left, ${report.danglingRecords} of them dangling; ${plural(report.youngOrphans, 'orphan')} within the grace period`,
    ]),
  )
}

export const prune: CommandSpec<PruneOptions> = {
  usage: 'prune',
  summary:
    'Free space: remove expired entries, orphans, and then the least recently used. With --remote, clean that instead',
  examples: [
    'hashkeep prune --npm --max-size 2GB --max-age 30d --dry-run',
    'hashkeep prune --remote s3://builds/cache --grace 2d',
  ],
  options: [
    sizeOption('--max-size <size>', 'the disk use to fit, such as 2GB or 500MiB'),
    durationOption('--max-age <duration>', 'remove entries unused for this long, such as 30d'),
    durationOption(
      '--grace <duration>',
      "spare younger orphans and other programs' temp files (default: 5m, and 1d on a remote)",
    ),
    new Option('--remotes', "clean the config's remotes instead of the local cache"),
    dryRunOption(),
    new Option('-y, --yes', 'do not ask when a unit looks like a slip'),
  ],
  fills: 'remotes',
  async run(session, _args, options) {
    if (!options.yes && !options.dryRun) await confirmIfDoubted(LIMITS, 'Prune with that limit?', session.long.signal)
    return (options.remote || options.remotes ? pruneRemotes : pruneLocal)(session, options)
  },
}
