// verify and prune. Their code loads on first use, because most programs never call them.
import { type IndexEntry, toIndexEntry } from '../entries/entry'
import { writerFor } from '../files/writer'
import { type PruneOptions, type VerifyOptions, prunePolicy, verifyPolicy } from '../maintain/options'
import type { PruneReport } from '../maintain/prune'
import type { VerifyStats } from '../maintain/verify'
import { rootOf } from './root'

/** Checks all content, and removes what is corrupt, unreferenced or left over. Safe beside writers. */
export async function verify<Metadata = unknown>(
  cache: string,
  options?: VerifyOptions<IndexEntry<Metadata>>,
): Promise<VerifyStats> {
  const { verifyCache } = require('../maintain/verify') as typeof import('../maintain/verify')
  const { uid, gid } = options ?? {}
  const root = rootOf(cache)
  return verifyCache(
    writerFor(root, { uid, gid }),
    verifyPolicy(options ?? {}, record => toIndexEntry(root, record)),
  )
}

/** When `verify` last finished. Fails with ENOENT if it never has. */
export async function lastRun(cache: string): Promise<Date> {
  return (require('../maintain/last-run') as typeof import('../maintain/last-run')).readLastRun(rootOf(cache))
}

/** Frees space without reading content: expired entries, orphans, old entries, then the least recently used. */
export async function prune<Metadata = unknown>(
  cache: string,
  options?: PruneOptions<IndexEntry<Metadata>>,
): Promise<PruneReport> {
  const { pruneCache } = require('../maintain/prune') as typeof import('../maintain/prune')
  const root = rootOf(cache)
  return pruneCache(
    writerFor(root),
    prunePolicy(options ?? {}, record => toIndexEntry(root, record)),
  )
}
