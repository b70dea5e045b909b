import { Option } from 'commander'
import { miss } from '../failure'
import { linkOption } from '../options'
import type { CommandSpec } from '../session'

export const load: CommandSpec<{ dest?: string; link?: boolean }> = {
  usage: 'load <url>',
  summary: 'Check what a hash URL names, and print a path to it',
  examples: ['hashkeep load "$(hashkeep store results/)/table.csv" --dest table.csv'],
  options: [
    new Option('--dest <path>', 'copy it here (default: a path in the cache, which must not be changed)'),
    linkOption(),
  ],
  fills: 'remotes',
  async run(session, [url], { dest, link }) {
    const path = await session.cache.load(url, { dest, mode: link ? 'link' : 'copy', ...session.long })
    if (path === undefined) throw miss([url], session.cache.dir)
    await session.result({ url, path }, path)
  },
}
