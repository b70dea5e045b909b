// What the failures of Redis and Valkey mean.
import { DENIED, FAILOVER, FINAL, type FailureTable, OBJECT, PASSING } from '../../../net/failures'

/** Up to Redis 6, a script wraps the reply: "ERR Error running script (…): @user_script:1: -READONLY You can't…". */
const reply = (start: string): RegExp => new RegExp(`(^|: -?)(${start})\\b`)

/**
 * By message. It serves any client, so a Keyv over Redis uses it too.
 * @internal
 */
export const REDIS_FAILURES: FailureTable = [
  // One shard of a cluster has no master, or a slot is on the move.
  [reply('CLUSTERDOWN Hash slot not served|TRYAGAIN'), { ...FAILOVER, kind: 'object' }],
  // A master that became a replica says READONLY, until a new connection finds its successor.
  [reply('LOADING|CLUSTERDOWN|MASTERDOWN|READONLY|NOREPLICAS'), FAILOVER],
  [/Script attempted to (access a non local key|execute a (write )?command while the cluster is down)/i, FAILOVER],
  [reply('BUSY|ERR max number of clients'), PASSING],
  [/^Too many Cluster redirections/, { ...FAILOVER, kind: 'object' }],
  [reply('NOAUTH|WRONGPASS|NOPERM'), DENIED],
  [reply('OOM|MISCONF|WRONGTYPE'), FINAL],
]

/**
 * Any other error reply refuses that one command.
 * @internal
 */
export const REPLY_FAILURES: FailureTable = [...REDIS_FAILURES, [/^/, FINAL]]

/**
 * No reply came. A master that has died looks like this until it is replaced. In a cluster, the others still answer.
 * @internal
 */
export const connectionFailures = (isCluster: boolean): FailureTable => [
  ...REDIS_FAILURES,
  [/^/, { ...FAILOVER, ...(isCluster && OBJECT), ifWasUp: true }],
]
