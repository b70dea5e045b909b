import { syncCommand } from '../sync-command'

export const pull = syncCommand('pull', {
  summary: 'Download the entries that this cache lacks',
  deletes: 'also delete the matching local entries that no remote has',
  examples: ['hashkeep pull --remote redis://localhost:6379 --dry-run'],
})
