import type { KeyFilter } from '../../cache/types'
import { wrongUsage } from '../failure'
import { filterOf, filterOptions } from '../options'
import type { CommandSpec } from '../session'
import { printNote } from '../stderr'
import { plural } from '../text'

export const exportArchive: CommandSpec<KeyFilter> = {
  usage: 'export <file>',
  summary: 'Write entries to a tar file',
  details: "A name that ends in .tgz or .gz is gzipped, and - writes to stdout. 'hashkeep import' reads the file.",
  examples: ['hashkeep export release.tar --prefix release/', 'hashkeep export - | gzip > cache.tgz'],
  options: filterOptions(),
  async run(session, [file], options) {
    if (file === '-' && (process.stdout.isTTY || session.json))
      throw wrongUsage('To export to stdout, redirect it to a file or a pipe, and leave out --json')
    const report = await session.cache.export(file === '-' ? process.stdout : file, {
      ...filterOf(options),
      ...session.long,
    })
    if (report.skipped > 0)
      printNote(
        `Left out ${plural(report.skipped, 'entry', 'entries')}  whose content is missing. 'hashkeep verify' removes such entries`,
      )
    if (file !== '-') await session.result(report, `Exported ${plural(report.entries, 'entry', 'entries')} to ${file}`)
  },
}
