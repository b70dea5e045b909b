import { io } from '../../files/io'
import { userPath } from '../../files/paths'
import { type EntryOptions, entryOptions, entryOptionsOf } from '../options'
import type { CommandSpec } from '../session'

export const put: CommandSpec<EntryOptions> = {
  usage: 'put <key> [file]',
  summary: 'Store a file, a folder or stdin, and print its integrity',
  examples: [
    'hashkeep put report report.pdf --ttl 7d',
    'tar -c src | hashkeep put sources --metadata \'{"branch":"main"}\'',
  ],
  options: entryOptions(),
  fills: true,
  async run(session, [key, file = '-'], options) {
    const { cache } = session
    const given = { ...entryOptionsOf(options), ...session.long }
    const putPath = async (): ReturnType<typeof cache.putFile> =>
      (await io.stat(userPath(file, 'The file')))?.isDirectory()
        ? cache.putTree(key, file, given)
        : cache.putFile(key, file, given)
    const entry = await (file === '-' ? cache.put(key, process.stdin, given) : putPath())
    await session.result(entry, entry?.integrity ?? '')
  },
}
