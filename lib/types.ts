// The public types, as `import type { … } from 'hashkeep'` gives them.
export type { ContentInfo, CopyResult, GetOptions, GetResult } from './api/get'
export type { ContentStream, EntryStream } from './format/entry'
export type { PruneOptions, VerifyOptions } from './disk/maintenance-options'
export type { Memoize } from './core/memo/memo'
export type { PutOptions, PutStream, PutStreamOptions } from './api/put'
export type { CompactOptions, InsertOptions, RawEntry } from './api/entries'
export type { RmContentOptions, RmOptions } from './api/entries'
export type { TmpOptions } from './api/tmp'
export type { MetadataPatch, TouchOptions } from './cache/values/update'
export type { ArchiveReport, ExportOptions, ImportOptions } from './cache/folders/archives'
export type { Cache } from './cache/cache'
export type { FetchOptions, Load } from './cache/values/load'
export type { JsonCache, JsonEntry, JsonQuery, Schema } from './cache/json'
export type { JsonOptions } from './cache/json-encoding'
export type { ExtractOptions } from './cache/folders/extract'
export type { Build, Lease, UseOptions } from './cache/folders/leases'
export type { CacheOptions } from './cache/settings'
export type { StreamOptions } from './cache/values/stream'
export type { RemotePruneOptions, SyncOptions, SyncReport } from './cache/sync'
export type { Transaction } from './cache/values/transaction'
export type { CopyTreeOptions, PutTreeOptions } from './cache/folders/trees'
export type {
  CacheEvents,
  CachePutOptions,
  CacheStats,
  Entry,
  EntryQuery,
  EntryWithData,
  PutItem,
  Query,
  ValueOptions,
} from './cache/types'
export type { ClearOptions } from './cache/upkeep'
export type { ListTreeOptions, LoadOptions, StoreOptions } from './cache/folders/urls'
export type { Integrity, IntegrityLike } from './format/digest'
export type { EmptyIndexEntry, IndexEntry } from './format/entry'
export type { TreeItem } from './folders/trees/manifest'
export type { ErrorCode, HashkeepError } from './base/errors'
export type { Progress } from './base/progress'
export type { Data } from './base/streams/source'
export type { PruneReport } from './maintain/prune'
export type { Usage } from './maintain/usage'
export type { VerifyStats } from './maintain/verify'
export type { RemoteOptions } from './remote/options'
export type { RemotePruneReport } from './remote/prune/prune'
export type { RemoteFailure, RemoteStats } from './remote/remote'
export type { Store } from './remote/store'
export type { ChannelOptions } from './server/channels'
export type { ServedRequest } from './server/connections'
export type { CacheServer, ServeOptions } from './server/serve'
export type { RestoreOptions } from './folders/trees/attributes'
export type { SelectOptions } from './folders/trees/selection'
export type { Loader, LoaderContext } from './folders/leases/loaders/loader'
export type { Duration, Size } from './base/units'
