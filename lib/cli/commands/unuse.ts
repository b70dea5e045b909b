import * as lazy from '../../cache/lazy'
import { callingShell } from '../calling-shell'
import { type LeaseOptions, leaseOptions } from '../options'
import type { CommandSpec } from '../session'

export const unuse: CommandSpec<LeaseOptions> = {
  usage: 'unuse',
  summary: "Stop using a folder from 'hashkeep use'",
  details: 'The folder is deleted when its last user stops.',
  examples: ['hashkeep unuse --name data'],
  options: leaseOptions(),
  fills: true,
  async run(session, _args, { name, folder, pid }) {
    await lazy
      .leases()
      .unuse(session.cache.keyspace, name, pid === undefined ? callingShell().candidates : [pid], folder)
    await session.result({ name, released: true })
  },
}
