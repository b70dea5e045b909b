// Where a step's result comes from and goes to. One machine may run jobs with different rights, such as a pull request
// and its merge, so each result records the rights of the job that made it.
import { scryptSync } from 'node:crypto'
import type { Cache } from '../cache/cache'
import { isLive } from '../format/record'
import { readKeys } from '../remote/objects'
import type { Remote } from '../remote/remote'
import { localState, supersedes } from '../remote/transfer/download'
import type { Outputs, TransferOptions } from './outputs'

const remotesFor = ({ keyspace }: Cache, key: string, use: 'readable' | 'writable'): Remote[] =>
  keyspace.shared.tiers?.[use].filter(({ settings }) => settings.takes(keyspace.fullKey(key))) ?? []

/** Those that a result is saved to. */
export const writableRemotes = (cache: Cache, key: string): Remote[] => remotesFor(cache, key, 'writable')

/** Tells apart where jobs may write, and as whom. The hash is slow, because it is shared and the URLs hold tokens. */
export function rightsOf(cache: Cache, key: string): string | undefined {
  const { tiers, settings } = cache.keyspace.shared
  const specs = writableRemotes(cache, key).map(remote => settings.remotes[tiers!.remotes.indexOf(remote)])
  const user = [process.getuid?.(), ...['ACCESS_KEY_ID', 'PROFILE', 'ROLE_ARN'].map(name => process.env[`AWS_${name}`])]
  return specs.length > 0 ? scryptSync(JSON.stringify([specs, user]), key, 8).toString('hex') : undefined
}

/** `undefined` for a miss. `from` is absent if this machine had the result. `lacking` are the remotes that should get it. */
export async function restoreResult(
  cache: Cache,
  { key, outputs, newestInputMs }: { key: string; outputs: Outputs; newestInputMs: number },
  options: TransferOptions,
): Promise<{ from?: string; lacking: Remote[] } | undefined> {
  const { shared } = cache.keyspace
  const [fullKey, writable] = [cache.keyspace.fullKey(key), writableRemotes(cache, key)]
  const remotes = remotesFor(cache, key, 'readable')
  const hitsBefore = remotes.map(({ stats }) => stats.hits)
  const local = remotes.length + writable.length > 0 ? await shared.find(fullKey) : undefined
  const lacking: Remote[] = []
  if (local && writable.length > 0) {
    const { rights } = (local.fields.metadata ?? {}) as { rights?: string }
    let areSame: boolean | undefined
    const hasSameRights = (): boolean => (areSame ??= rights === rightsOf(cache, key))
    let isOnRemote = false
    for (const remote of remotes) {
      const [{ record, error }] = await readKeys(remote, [fullKey], options.signal)
      if (error) remote.report('get', error, fullKey)
      else if (!isLive(record) && writable.includes(remote) && hasSameRights()) lacking.push(remote)
      if (!isLive(record)) continue
      if (record.fields.integrity === local.fields.integrity) isOnRemote = true
      else if (!isOnRemote && (supersedes(record, local) || !hasSameRights())) {
        const offer = { ...(await localState(shared, fullKey)), record, force: true, error }
        await shared.tiers!.download(remote, [offer], { signal: options.signal, isQuiet: true })
        if (offer.error) remote.report('get', offer.error, fullKey)
        else remote.stats.hits++
        isOnRemote = !offer.error
      }
    }
    if (!isOnRemote && lacking.length === 0 && !hasSameRights()) return undefined
  }
  const entry = await outputs.restore(cache, key, newestInputMs, options)
  const isLocal = entry?.integrity === local?.fields.integrity
  const from = remotes.find(({ stats }, at) => stats.hits > hitsBefore[at])?.label
  // A refresh counts it as a remote's hit when the remote only confirms the local result.
  return entry && { from: isLocal && shared.settings.refresh ? undefined : from, lacking: isLocal ? lacking : [] }
}
