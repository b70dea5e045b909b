import { Option } from 'commander'
import { deleteEach } from '../../cache/values/batch'
import { keyOfUrl, looksLikeHashUrl, parseHashUrl } from '../../trees/hash-url'
import { refuseForeignFolder } from '../cache-folder'
import { miss, wrongUsage } from '../failure'
import type { CommandSpec } from '../session'

function keyOf(argument: string): string {
  const url = looksLikeHashUrl(argument) ? parseHashUrl(argument) : undefined
  if (url?.subpath) throw wrongUsage('A tree can only be removed whole; leave out the path after its URL')
  return url ? keyOfUrl(url) : argument
}

export const rm: CommandSpec<{ all?: boolean }> = {
  usage: 'rm [keys...]',
  summary: "Remove keys or hash URLs; 'prune' then frees their space",
  examples: ['hashkeep rm report', 'hashkeep rm --all --namespace thumbnails'],
  options: [new Option('--all', 'remove every local entry, and free its space')],
  fills: 'remotes',
  async run(session, args, { all }) {
    const { cache, long } = session
    if (Boolean(all) === args.length > 0) throw wrongUsage('Give either keys or --all')
    if (all) {
      await refuseForeignFolder(cache.dir)
      await cache.clear(long)
      return session.result({ removed: cache.stats.deletes })
    }
    const keys = [...new Set(args.map(keyOf))]
    const removed = await deleteEach(cache.keyspace, keys, long)
    const missing = keys.filter((_key, index) => !removed[index])
    await session.result({ removed: keys.length - missing.length, missing })
    if (missing.length > 0) throw miss(missing, cache.dir)
  },
}
