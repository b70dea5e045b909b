import { syncCommand } from '../sync-command'

export const push = syncCommand('push', {
  summary: 'Upload the entries that the remotes lack',
  deletes: 'also delete the matching remote entries that this cache does not have',
  examples: ['hashkeep push --remote s3://builds/cache --prefix release/'],
})
