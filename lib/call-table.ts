// The rules of each Cache call, one row a call. `runCall` applies them. A new call starts with a row here.

/**
 * - `read` waits for earlier writes, and later writes wait for it.
 * - `replace` is a write that sets or removes the value, whatever that was.
 * - `overwrite` is a `replace` that happens only if there is a value.
 * - `amend` is a write that builds on what is there when it commits, so only a later `replace` supersedes it.
 * - `load` waits for earlier writes, and nothing waits for it. A later `replace` supersedes what it stores.
 */
export type TurnKind = 'read' | 'replace' | 'overwrite' | 'amend' | 'load'

export interface CallRules {
  /** The options that it knows. It warns of others. */
  options: readonly string[]
  /** Those of its options that make it delete less. Every other call that deletes refuses them. */
  narrowedBy?: readonly string[]
  /** Which unknown options it refuses. Default: near misses if it deletes or is given `clean`, and otherwise none. */
  refuses?: 'all'
  /** With one of these options the call deletes live entries, so it refuses every unknown option. */
  selectsBy?: readonly string[]
  effect: 'reads' | 'writes' | 'deletes'
  /** The call may finish without writing, as a hit or a dry run does, so a `readOnly` cache refuses only its write. */
  startsReadOnly?: true
  /** What its `keys` argument is. Any key with a `turn` may be a URL that `store` gave, and a `url` may have a subpath too. An `ownKey` is not the caller's. Default: it has none. */
  keys?: 'key' | 'ownKey' | 'list' | 'url' | 'keyOrUrl'
  /** The turn that it takes on those keys. Default: none, or those that its work takes with `call.takeTurn`. */
  turn?: TurnKind
  /**
   * For a call on all the keys that match its filter. It waits for the earlier writes to them. A later `clear` waits for
   * one that `scans`, and every later call on those keys waits for one that `clears`. One that `adds` learns its
   * key only at its end, and keeps its order with `clear` alone.
   */
  scope?: 'scans' | 'adds' | 'clears'
  /** The user's code or stream sets its pace, so later calls on its keys wait only while it makes progress. */
  isUserPaced?: true
  /** The limit on concurrency that it runs under, once its turn has come. Default: none. */
  queue?: 'reads' | 'writes'
  /** `close` waits for every call, and `flush` for these. */
  awaitedBy?: 'flush'
  /** It awaits a callback, which may read the call's own key, flush or close without waiting for the call. */
  runsCallback?: true
  /** It runs the user's code under a lock on its key, so waiting for itself fails with EDEADLOCK. */
  detectsDeadlock?: true
}

const LONG = ['signal', 'onProgress']
const WRITE = ['ttl', 'metadata', ...LONG]
const VALUE = [...WRITE, 'integrity', 'size']
const CONDITIONS = ['ifAbsent', 'ifPresent']
export const PUT_OPTIONS = [...VALUE, ...CONDITIONS]
const FETCH = [
  ...VALUE,
  'staleIfError',
  'staleWhileRevalidate',
  'shareFailure',
  'bestEffort',
  'http',
  'headers',
  'force',
  'timeout',
]
const PATTERNS = ['include', 'exclude']
const SELECT = [...PATTERNS, 'rehash']
const RESTORE = ['mode', 'clean', 'force', 'modes', 'times', ...SELECT, ...LONG]
export const FILTER = ['prefix', 'glob', 'where']
const QUERY = [...FILTER, 'signal', 'select', 'remote']
const SYNC = [...FILTER, ...LONG, 'delete', 'dryRun']
const PRUNE = ['maxSize', 'maxAge', 'filter', 'grace', 'dryRun', ...LONG]
const VERIFY = ['filter', 'concurrency', 'log', 'uid', 'gid', ...LONG]
const EXTRACT = ['load', 'strip', 'mode', 'maxUnpackedSize', 'signal']
const USE = ['keep', 'size', 'folders', 'headers', 'timeout', 'retries', 'maxUnpackedSize', ...LONG]

const READS = { effect: 'reads', turn: 'read', isUserPaced: true } as const
const WRITES = { effect: 'writes', awaitedBy: 'flush' } as const
const DELETES = { effect: 'deletes', awaitedBy: 'flush' } as const
const RUNS_USER_CODE = { effect: 'writes', runsCallback: true } as const
const SYNCS = { effect: 'deletes', startsReadOnly: true, refuses: 'all', scope: 'scans' } as const

// prettier-ignore
export const CALLS = {
  get:            { ...READS, keys: 'key', queue: 'reads', options: LONG },
  'json().get':   { ...READS, keys: 'key', queue: 'reads', options: ['default', ...LONG] },
  getMany:        { ...READS, keys: 'list', options: LONG },
  info:           { ...READS, keys: 'list', queue: 'reads', options: LONG },
  has:            { ...READS, keys: 'list', queue: 'reads', options: LONG },
  hasMany:        { ...READS, keys: 'list', queue: 'reads', options: LONG },
  copy:           { ...READS, keys: 'key', options: LONG },
  stream:         { ...READS, keys: 'keyOrUrl', options: ['start', 'end', 'verify', ...LONG] },
  copyTree:       { ...READS, keys: 'key', narrowedBy: PATTERNS, options: [...RESTORE, 'direct'] },
  listTree:       { ...READS, keys: 'keyOrUrl', options: ['recursive', ...LONG] },
  load:           { ...READS, keys: 'url', narrowedBy: PATTERNS, options: ['dest', ...RESTORE] },
  keys:           { effect: 'reads', scope: 'scans', refuses: 'all', options: QUERY },
  entries:        { effect: 'reads', scope: 'scans', refuses: 'all', options: QUERY },
  export:         { effect: 'reads', scope: 'scans', refuses: 'all', options: [...FILTER, ...LONG] },
  usage:          { effect: 'reads', scope: 'scans', options: LONG },

  put:            { ...WRITES, keys: 'key', turn: 'replace', queue: 'writes', options: PUT_OPTIONS },
  // The file may be a pipe.
  putFile:        { ...WRITES, keys: 'key', turn: 'replace', queue: 'writes', isUserPaced: true, options: PUT_OPTIONS },
  putTree:        { ...WRITES, keys: 'key', turn: 'replace', options: [...WRITE, ...CONDITIONS, ...SELECT, 'direct'] },
  // Each item takes a turn of its own.
  putMany:        { ...WRITES, options: LONG },
  touch:          { ...WRITES, keys: 'list', turn: 'amend', options: ['ttl', ...LONG] },
  setMetadata:    { ...WRITES, keys: 'list', turn: 'amend', options: [] },
  updateMetadata: { ...WRITES, keys: 'list', turn: 'amend', options: [] },
  store:          { ...WRITES, scope: 'adds', options: ['name', 'algorithm', ...WRITE, ...SELECT] },
  import:         { ...WRITES, scope: 'scans', options: ['maxUnpackedSize', ...LONG] },

  fetch:          { effect: 'writes', keys: 'key', turn: 'load', startsReadOnly: true, options: FETCH },
  extract:        { effect: 'writes', keys: 'ownKey', turn: 'load', startsReadOnly: true, options: EXTRACT },
  update:         { ...RUNS_USER_CODE, keys: 'key', turn: 'amend', isUserPaced: true, detectsDeadlock: true, options: WRITE },
  // Its changes take their turns when its block has ended.
  transaction:    { ...RUNS_USER_CODE, isUserPaced: true, options: ['signal'] },
  use:            { ...RUNS_USER_CODE, keys: 'key', refuses: 'all', options: USE },

  delete:         { ...DELETES, keys: 'list', turn: 'replace', queue: 'writes', options: LONG },
  deleteMany:     { ...DELETES, keys: 'list', turn: 'replace', queue: 'writes', options: LONG },
  clear:          { ...DELETES, scope: 'clears', refuses: 'all', narrowedBy: FILTER, options: [...FILTER, 'remotes', ...LONG] },
  prune:          { ...DELETES, selectsBy: ['maxSize', 'maxAge', 'filter'], startsReadOnly: true, narrowedBy: ['filter', 'grace', 'dryRun'], options: PRUNE },
  verify:         { ...DELETES, selectsBy: ['filter'], narrowedBy: ['filter'], options: VERIFY },
  push:           { ...SYNCS, narrowedBy: [...FILTER, 'dryRun'], options: SYNC },
  pull:           { ...SYNCS, narrowedBy: [...FILTER, 'dryRun'], options: SYNC },
  pruneRemotes:   { ...SYNCS, narrowedBy: ['grace', 'dryRun'], options: ['grace', 'dryRun', ...LONG] },
} satisfies Record<string, CallRules>

export type CallName = keyof typeof CALLS

/** A deleting call that ignored one of these would delete more than was meant. `namespace` is a method that narrows too. */
export const NARROWING = ['namespace', ...Object.values<CallRules>(CALLS).flatMap(({ narrowedBy = [] }) => narrowedBy)]
