import { formatSize } from '../../base/units'
import { io } from '../../files/io'
import { emptyStats } from '../../maintain/verify'
import { refuseForeignFolder } from '../cache-folder'
import { countOption } from '../options'
import type { CommandSpec } from '../session'
import { plural } from '../text'

export const verify: CommandSpec<{ concurrency?: number; uid?: number; gid?: number }> = {
  usage: 'verify',
  summary: 'Check all content, and remove what is corrupt, unreferenced or left over',
  examples: ['hashkeep verify --npm'],
  options: [
    countOption('--concurrency <count>', 'files checked at once (default: 20)'),
    countOption('--uid <id>', 'give all files to this user'),
    countOption('--gid <id>', 'give all files to this group'),
  ],
  async run(session, _args, { concurrency, uid, gid }) {
    await refuseForeignFolder(session.cache.dir)
    // The library's call would make the folder, as cacache's does.
    const stats = (await io.stat(session.cache.dir))
      ? await session.cache.verify({ concurrency, uid, gid, ...session.long })
      : emptyStats()
    await session.result(
      stats,
      `Verified ${plural(stats.verifiedContent, 'file')} (${formatSize(stats.keptSize)}) for ${plural(stats.totalEntries, 'entry', 'entries')} in ${stats.runTime.total} ms`,
      `Removed ${plural(stats.reclaimedCount, 'file')} (${formatSize(stats.reclaimedSize)}), ${stats.badContentCount} of them corrupt`,
      `Dropped ${plural(stats.rejectedEntries, 'entry', 'entries')}, ${stats.missingContent} of them without sound content`,
    )
  },
}
