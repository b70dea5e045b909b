// What all commands share: the common options, opening and closing the cache, output, signals and exit codes.
import { once } from 'node:events'
import { constants } from 'node:os'
import { type Command, Option } from 'commander'
import { unless } from '../base/awaitable'
import { hasCode } from '../base/errors'
import type { LongCallOptions } from '../base/progress'
import { abortable, onAbort } from '../base/wait'
import { escapeText } from '../base/warn'
import { type Cache, openCache } from '../cache/cache'
import type { CacheOptions } from '../cache/settings'
import { type LongWait, onLongWait } from '../core/locks/waits'
import { doubtAboutFolder } from './cache-folder'
import { describeFailure } from './failure'
import * as lazy from './lazy'
import { repeated } from './options'
import { clearProgress, printNote, showProgress } from './terminal'

export interface CommonOptions {
  cache?: string
  npm?: boolean
  namespace?: string
  config?: string
  remote?: string[]
  json?: boolean
}

export interface CommandSpec<Options = never> {
  /** The name and its arguments, as `--help` shows them. */
  usage: string
  /** One line, for the list of commands. */
  summary: string
  /** Follows the summary in the command's own help. */
  details?: string
  examples: string[]
  options?: Option[]
  /** The command may bring entries in, so a folder that does not exist yet is no surprise. With 'remotes', only from those. */
  fills?: true | 'remotes'
  /** Stopping is its normal end, not an interruption. */
  runsUntilStopped?: boolean
  /** The signals that stop it. Default: `STOP_SIGNALS`. */
  stopSignals?: readonly NodeJS.Signals[]
  /** Failures of remotes are part of its own result. */
  reportsRemoteFailures?: boolean
  /** Returns the exit code, if not 0. */
  run(session: Session, args: string[], options: Options & CommonOptions): Promise<number | void>
  /** Takes the place of `run` if the cache cannot be opened. With it, a failure to close the cache is only a warning too, and a remote that fails is noted once. */
  runWithoutCache?(args: string[]): Promise<number>
}

export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

export const exitCodeFor = (signal: NodeJS.Signals): number => 128 + constants.signals[signal]

export class Session {
  /** For calls that may take long. */
  readonly long: LongCallOptions & { signal: AbortSignal }

  constructor(
    readonly cache: Cache,
    readonly json: boolean,
    signal: AbortSignal,
  ) {
    this.long = { signal, onProgress: showProgress }
  }

  /** Writes to stdout, as fast as it is read. */
  async write(chunk: string | Uint8Array): Promise<void> {
    this.long.signal.throwIfAborted()
    if (!process.stdout.write(chunk)) await once(process.stdout, 'drain', { signal: this.long.signal })
  }

  /** In a pipe the text stays as it is, so that a key can be passed back in. */
  print(lines: string[]): Promise<void> {
    clearProgress()
    return this.write(lines.map(line => `${process.stdout.isTTY ? escapeText(line) : line}\n`).join(''))
  }

  /** Prints `value` with `--json`, and the lines without. */
  result(value: unknown, ...lines: string[]): Promise<void> {
    return this.report(value, lines)
  }

  /** `result` for more lines than a call can take as arguments. */
  report(value: unknown, lines: string[]): Promise<void> {
    return this.print(this.json ? [JSON.stringify(value)] : lines)
  }
}

function cacheOptions({ config = process.env.HASHKEEP_CONFIG || undefined, remote }: CommonOptions): CacheOptions {
  const options = config === undefined ? {} : lazy.config().loadConfig(config)
  return remote
    ? { ...options, remotes: remote.map(url => lazy.sameRemote().withSettingsFrom(options.remotes ?? [], url)) }
    : options
}

/** What to tell a user whose cache folder looks mistyped. */
async function folderNote(spec: CommandSpec<never>, options: CommonOptions, cache: Cache): Promise<string | undefined> {
  const isNamed = options.npm || options.cache !== undefined || process.env.HASHKEEP_CACHE
  // The command meets the same failure itself, if it needs the folder.
  const doubt = isNamed ? await unless(['EACCES', 'ENOTDIR'], () => doubtAboutFolder(cache.dir)) : undefined
  const fills = spec.fills === true || (spec.fills === 'remotes' && cache.stats.remotes.length > 0)
  return fills && !doubt?.holdsNpmCache ? undefined : doubt?.text
}

function causeOf(error: unknown, signal: AbortSignal, corruption: Error | undefined): unknown {
  if (signal.reason instanceof Error && hasCode(error, 'ABORT_ERR')) return signal.reason
  // To the library, corrupt content is a miss. A person needs to know which it was.
  if (corruption && hasCode(corruption, 'EINTEGRITY') && hasCode(error, 'ENOENT')) return corruption
  // When both a command and closing its cache fail, the first is the one to report.
  return (error as { suppressed?: unknown }).suppressed ?? error
}

function reportFailure(error: unknown): number {
  const { line, exitCode } = describeFailure(error)
  printNote(line)
  return exitCode
}

function noteWait({ lock, pid, isLocal }: LongWait): void {
  printNote(
    `Waiting for process ${pid}${isLocal ? '' : ' of another machine or container'}, which holds the lock ${lock}`,
  )
}

async function execute<Options>(
  spec: CommandSpec<Options>,
  args: string[],
  options: Options & CommonOptions,
): Promise<number> {
  const abort = new AbortController()
  let stoppedWith: number | undefined
  const stop = (exitCode: number, reason?: unknown): void => {
    stoppedWith ??= exitCode
    clearProgress()
    abort.abort(reason)
  }
  // A second Ctrl-C finds no handler, and ends the process at once.
  const catchSignals = (): void => {
    for (const signal of spec.stopSignals ?? STOP_SIGNALS)
      process.once(signal, () => stop(spec.runsUntilStopped ? 0 : exitCodeFor(signal), signal))
  }
  // A reader that has left, as `head` does, is no failure.
  process.stdout.on('error', error => (hasCode(error, 'EPIPE') ? stop(0) : abort.abort(error)))

  let corruption: Error | undefined
  let note: string | undefined
  let hasStarted = false
  let exitCode: number | void = undefined
  try {
    await using whole = openCache(options.npm ? lazy.npm().npmCacheFolder() : options.cache, cacheOptions(options))
    if ((options as { dryRun?: boolean }).dryRun) void whole.keyspace.shared.tiers?.uploads.stopResending()
    // Signals are caught only from here on: reading the config may block, and until here there is nothing to clean up.
    catchSignals()
    onLongWait(noteWait)
    const session = new Session(
      options.namespace === undefined ? whole : whole.namespace(options.namespace),
      Boolean(options.json),
      abort.signal,
    )
    onAbort(abort.signal, () => {
      if (stoppedWith)
        whole.keyspace.shared.tiers?.remotes.forEach(remote => remote.cancel(new Error('the command was stopped')))
    })
    whole.on('corrupt', ({ error }) => (corruption = error))
    const skipped = new Set<string>()
    whole.on('remoteError', ({ remote, operation, error }) => {
      const isReportedLater = spec.reportsRemoteFailures || operation === 'put' || operation === 'delete'
      if (isReportedLater || abort.signal.aborted || skipped.has(remote)) return
      if (spec.runWithoutCache) skipped.add(remote)
      printNote(`${remote} was skipped: ${error.message}`)
    })
    note = await folderNote(spec, options, whole)
    hasStarted = true
    exitCode = await spec.run(session, args, options)
    if (note) printNote(note)
    clearProgress()
    // A write that fails is reported a moment later.
    if (process.stdout.writable && !abort.signal.aborted)
      await abortable(abort.signal, () => new Promise(resolve => process.stdout.write('', resolve)))
    if (stoppedWith === undefined) abort.signal.throwIfAborted()
    return exitCode ?? stoppedWith ?? 0
  } catch (error) {
    const failure = describeFailure(causeOf(error, abort.signal, corruption), note)
    if (spec.runWithoutCache && stoppedWith === undefined && (!hasStarted || exitCode !== undefined)) {
      printNote(`Warning: ${hasStarted ? '' : 'running without the cache: '}${failure.line}`)
      return exitCode ?? (await spec.runWithoutCache(args).catch(reportFailure))
    }
    if (stoppedWith === undefined || hasCode(error, 'EUPLOAD')) printNote(failure.line)
    return stoppedWith ?? failure.exitCode
  } finally {
    // Output that nobody reads would keep the process alive.
    const isStopped = spec.runsUntilStopped ? stoppedWith !== undefined : stoppedWith
    if (isStopped && process.stdout.writableLength > 0) process.exit(stoppedWith)
  }
}

/** `--package $UNSET --dry-run` would take the flag for a name, and delete for real. */
function refuseFlagAsValue(command: Command): void {
  const optionOf = (word: string): Option | undefined => command.options.find(({ long }) => long === word)
  if (!optionOf('--dry-run')) return
  const words = process.argv.slice(0, process.argv.includes('--') ? process.argv.indexOf('--') : undefined)
  const at = words.findIndex((word, index) => optionOf(word)?.required && optionOf(words[index + 1] ?? ''))
  if (at >= 0) command.error(`${words[at]} needs a value, but is followed by ${words[at + 1]}`)
}

export const commonOptions = (): Option[] => [
  new Option('--cache <dir>', 'the cache folder (default: $HASHKEEP_CACHE, or the user cache folder)'),
  new Option('--npm', "use npm's own cache").conflicts('cache'),
  new Option('--namespace <name>', "work only on the keys that start with 'name:'"),
  new Option(
    '--remote <url>',
    'use this shared cache, such as s3://bucket or https://host, in place of those in the config; may be repeated',
  ).argParser(repeated),
  new Option(
    '--config <file>',
    'a YAML or JSON file of settings, such as maxSize and remotes (default: $HASHKEEP_CONFIG)',
  ),
  new Option('--json', 'print the result as JSON'),
]

export function addCommand<Options>(program: Command, spec: CommandSpec<Options>): void {
  const command = program
    .command(spec.usage)
    .summary(spec.summary)
    .description([`${spec.summary}.`, spec.details ?? []].flat().join(' '))
  const common = commonOptions()
  for (const option of [...(spec.options ?? []), ...common])
    command.addOption(common.includes(option) ? option.helpGroup('Options of every command:') : option)
  command.addHelpOption(new Option('-h, --help', 'show this help').helpGroup('Options of every command:'))
  command.addHelpText(
    'after',
    `\nExample${spec.examples.length > 1 ? 's' : ''}:\n${spec.examples.map(example => `  ${example}`).join('\n')}`,
  )
  command.action(async () => {
    refuseFlagAsValue(command)
    process.exitCode = await execute(spec, command.args, command.opts() as Options & CommonOptions)
  })
}
