import { Option } from 'commander'
import { codedError, describe } from '../../base/errors'
import { formatSize } from '../../base/units'
import type { KeyFilter } from '../../cache/types'
import { clearMatching } from '../../cache/upkeep'
import { deleteEach } from '../../cache/values/batch'
import { recordTest } from '../../cache/values/query'
import { isKept } from '../../format/record'
import { looksLikeHashUrl, parseHashUrl } from '../../folders/trees/hash-url'
import { GRACE_FOR_NPM, npmHint, refuseForeignFolder } from '../cache-folder'
import { miss, wrongUsage } from '../failure'
import * as lazy from '../lazy'
import { dryRunOption, filterOf, filterOptions, repeated } from '../options'
import type { CommandSpec, CommonOptions, Session } from '../session'
import { entryCount } from '../terminal'
import { KeyList } from './key-list'

interface RmOptions extends KeyFilter {
  all?: boolean
  package?: string[]
  dryRun?: boolean
}

const summary = (count: number, dryRun?: boolean): string =>
  `${dryRun ? 'Would remove' : 'Removed'} ${entryCount(count)}`

const isSelective = ({ prefix, glob, where, package: packages }: RmOptions): boolean =>
  (prefix ?? glob ?? where ?? packages) !== undefined

async function removeKeys(session: Session, args: string[], { dryRun, npm }: RmOptions & CommonOptions): Promise<void> {
  const { cache, long } = session
  const keys = [...new Set(args)]
  if (keys.some(key => looksLikeHashUrl(key) && parseHashUrl(key).subpath))
    throw wrongUsage('A tree can only be removed whole; leave out the path after its URL')
  const wasThere = dryRun
    ? await cache.hasMany(keys, { signal: long.signal })
    : await deleteEach(cache.keyspace, keys, long)
  const missing = keys.filter((_key, index) => !wasThere[index])
  const removed = keys.filter((_key, index) => wasThere[index])
  await session.result(
    { removed: removed.length, missing, dryRun },
    ...(removed.length > 0 ? [...removed, summary(removed.length, dryRun)] : []),
  )
  if (missing.length > 0)
    throw miss(missing, cache, npm ? 'To remove a package by its name, use --package' : undefined, 'rm')
}

async function removeMatching(session: Session, options: RmOptions & CommonOptions): Promise<void> {
  const { keyspace, dir } = session.cache
  const { dryRun, prefix, where } = options
  // A shell variable that is not set gives an empty value.
  if (prefix === '' || (where && Object.keys(where).length === 0))
    throw wrongUsage('An empty --prefix or --where would match every entry; use --all if you mean that')
  await refuseForeignFolder(dir)
  const passes = recordTest(keyspace, filterOf(options), isKept)
  const packages = options.package && (await lazy.npm().keysOfPackages(keyspace, options.package, session.long))
  const isListed = isSelective(options) || dryRun
  const keys = new KeyList()
  let removed = 0
  const freedSize = await clearMatching(
    keyspace,
    record => passes(record) && packages?.keys.has(record.fields.key) !== false,
    {
      ...session.long,
      dryRun,
      keys: packages ? undefined : filterOf(options),
      grace: isSelective(options) ? GRACE_FOR_NPM : 0,
      onCleared: key => {
        removed++
        if (isListed) keys.add(key.slice(keyspace.prefix.length))
      },
    },
  )
  const missing = packages?.missing ?? []
  const line = `${summary(removed, dryRun)}${removed > 0 ? ` and ${dryRun ? 'free' : 'freed'} ${formatSize(freedSize)}` : ''}`
  if (isListed) await keys.report(session, { removed }, { freedSize, missing, dryRun }, [line])
  else await session.result({ removed }, line)
  if (missing.length > 0)
    throw codedError('ENOENT', `The cache in ${dir} has no package ${missing.map(describe).join(', ')}`, {
      remedy: `'hashkeep du ${options.npm ? '--npm ' : ''}--by package' lists the packages${npmHint(options)}`,
    })
}

export const rm: CommandSpec<RmOptions> = {
  usage: 'rm [keys...]',
  summary: 'Remove entries by key, package or pattern',
  details:
    "Keys that you name are also removed from remotes, and 'hashkeep prune' frees their space. With --package, --prefix, --glob, --where or --all, only local entries are removed, and their space is freed at once.",
  examples: [
    'hashkeep rm report',
    'hashkeep rm --npm --package lodash@4.17.21',
    'hashkeep rm --prefix build/ --dry-run',
    'hashkeep rm --all --namespace thumbnails',
  ],
  options: [
    new Option('--package <name[@version]>', 'only the entries of this npm package; may be repeated').argParser(
      repeated,
    ),
    ...filterOptions(),
    new Option('--all', 'remove every local entry'),
    dryRunOption(),
  ],
  fills: 'remotes',
  async run(session, args, options) {
    if (options.package && args.length > 0) throw wrongUsage('Write --package before each package')
    if ((Boolean(options.all) || isSelective(options)) === args.length > 0)
      throw wrongUsage('Give either keys, or one of --package, --prefix, --glob, --where and --all')
    return args.length > 0 ? removeKeys(session, args, options) : removeMatching(session, options)
  },
}
