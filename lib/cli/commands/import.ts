import type { CommandSpec } from '../session'
import { plural } from '../text'

export const importArchive: CommandSpec = {
  usage: 'import <file>',
  summary: 'Merge a tar file, or stdin (-), gzipped or not, checking every byte',
  examples: ['hashkeep import release.tar'],
  fills: true,
  async run(session, [file]) {
    const report = await session.cache.import(file === '-' ? process.stdin : file, session.long)
    await session.result(
      report,
      `Imported ${plural(report.entries, 'entry', 'entries')}; the cache already had ${report.skipped} as new`,
    )
  },
}
