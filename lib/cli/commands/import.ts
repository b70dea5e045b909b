import type { CommandSpec } from '../session'
import { plural } from '../text'

export const importArchive: CommandSpec = {
  usage: 'import <file>',
  summary: 'Add the entries of an exported file',
  details: 'The file may be gzipped, and - reads stdin. Every byte is checked before any entry is added.',
  examples: ['hashkeep import release.tar'],
  fills: true,
  async run(session, [file]) {
    const report = await session.cache.import(file === '-' ? process.stdin : file, session.long)
    await session.result(
      report,
      `Imported ${plural(report.entries, 'entry', 'entries')}${report.skipped > 0 ? `, and skipped ${report.skipped} for which the cache has the same or a newer value` : ''}`,
    )
  },
}
