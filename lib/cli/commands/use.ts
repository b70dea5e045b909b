// `use` and `unuse`, which hold a folder for a program or for the calling shell.
import { readFileSync, readdirSync, readlinkSync } from 'node:fs'
import { Option } from 'commander'
import { parseJson } from '../../base/json'
import { readText } from '../../base/text-file'
import type { UseOptions as LibraryOptions } from '../../cache/folders/leases'
import * as lazy from '../../cache/lazy'
import type { Step } from '../../folders/leases/loaders/stack'
import { procStat } from '../../fs/identity'
import { userPath } from '../../fs/paths'
import { commandAfterDashes, runChild } from '../child'
import { wrongUsage } from '../failure'
import { type LeaseOptions, countOption, durationOption, leaseOptions, repeated, sizeOption } from '../options'
import type { CommandSpec } from '../session'
import { clearProgress } from '../terminal'

type UseOptions = LeaseOptions & { header?: string[] } & Pick<
    LibraryOptions,
    'keep' | 'size' | 'timeout' | 'retries' | 'maxUnpackedSize'
  >

/** `run:unzip data.zip`, or where an argument has a space, `run:["unzip","my data.zip"]`. */
function stepOf(text: string): Step {
  const command = /^run:(.*)/s.exec(text)?.[1].trim()
  if (command === undefined) return text
  if (!/^\[|["']/.test(command)) return { run: command.split(/\s+/) }
  const run = parseJson(command) as string[] | undefined
  if (run !== undefined) return { run }
  throw wrongUsage(
    'No shell reads a run: step, so it takes no quotes. Write it as JSON, as in \'run:["unzip","my data.zip"]\'',
  )
}

/** Each is `Name: value`, or `@FILE` for a file of such lines. */
function headersOf(given: string[] = []): Record<string, string> {
  const lines = given.flatMap(text =>
    text.startsWith('@') ? readText(userPath(text.slice(1), '--header'), 'EBADOPTION').split('\n') : text,
  )
  return Object.fromEntries(
    lines
      .filter(line => line.trim())
      .map(line => {
        const [, name, value] = /^\s*([^:]+):(.*)$/s.exec(line) ?? []
        if (!name) throw wrongUsage("A header must be written as 'Name: value'")
        return [name, value.trim()]
      }),
  )
}

/** On stderr, since stdout is for the folder's path. */
function showOutput(text: string): void {
  clearProgress()
  process.stderr.write(text)
}

export const use: CommandSpec<UseOptions> = {
  usage: 'use <loaders...>',
  summary: 'Download a folder that processes share',
  details:
    "The loaders run in order: http:URL or file:PATH fetches, sha256:SUM checks, tar unpacks, and 'run:PROGRAM' runs a program. Only the first caller runs them, and all get the same path. The folder stays until your shell ends or calls 'hashkeep unuse'. If a command follows --, it stays while that runs, and its path is in $HASHKEEP_PATH.",
  examples: [
    'DATA=$(hashkeep use --name data --size 10GB http:https://example.com/data.tgz md5:SUM tar)',
    "hashkeep use --name data file:data.zip 'run:unzip -q data.zip'",
    'hashkeep use --name data file:data.tgz tar -- sh -c \'ls "$HASHKEEP_PATH"\'',
  ],
  options: [
    ...leaseOptions(),
    sizeOption('--size <size>', 'how much free disk space the folder needs (default: not checked)'),
    new Option(
      '--keep',
      'keep a copy in the cache, so that the next use need not download it; it takes as much space again',
    ),
    durationOption('--timeout <duration>', 'how long a download may stall (default: 30s)'),
    new Option(
      '--header <header>',
      "send 'Name: value' with downloads, or the lines of @FILE; may be repeated",
    ).argParser(repeated),
    countOption('--retries <count>', 'how often to try a failed download again (default: 3)'),
    sizeOption('--max-unpacked-size <size>', 'the most that tar may unpack (default: 64GiB)'),
  ],
  fills: true,
  async run(session, args, { name, folder, pid, keep, size, header, timeout, retries, maxUnpackedSize }) {
    const command = commandAfterDashes()
    if (command?.length === 0) throw wrongUsage('A command must follow --')
    const stack = args.slice(0, args.length - (command?.length ?? 0)).map(stepOf)
    const options = {
      folders: folder,
      headers: headersOf(header),
      keep,
      size,
      timeout,
      retries,
      maxUnpackedSize,
      ...session.long,
    }
    const lease = await lazy.leases().use(session.cache.keyspace, name, stack, options, {
      holderPid: command ? undefined : (pid ?? callingShell().holder),
      onOutput: showOutput,
    })
    if (!command) return session.result({ name, path: lease.path }, lease.path)
    return runChild(command, { env: { ...process.env, HASHKEEP_PATH: lease.path } }).finally(() => lease.release())
  },
}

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

/** Fields of /proc/<pid>/stat, counted from the one after the command name. */
const PARENT_FIELD = 1
const FLAGS_FIELD = 6
const FORKED_WITHOUT_EXEC = 0x40

const parentOf = (pid: number): number => Number(procStat(pid)[PARENT_FIELD])
const isSubshell = (pid: number): boolean => (Number(procStat(pid)[FLAGS_FIELD]) & FORKED_WITHOUT_EXEC) !== 0
const isNpx = (pid: number): boolean => pid > 0 && readFileSync(`/proc/${pid}/cmdline`, 'latin1').startsWith('npm exec')
const fileOf = (pid: number, fd: string): string => readlinkSync(`/proc/${pid}/fd/${fd}`)

/** The subshell of `$(…)`, whose parent is reading its output. It ends as soon as we do. */
function isSubstitution(subshell: number): boolean {
  const [output, parent] = [fileOf(subshell, '1'), parentOf(subshell)]
  if (!output.startsWith('pipe:') || output === fileOf(parent, '1')) return false
  return readdirSync(`/proc/${parent}/fd`).some(fd => fileOf(parent, fd) === output)
}

/**
 * Finds the shell that ran this command, which may be a few processes up. `holder` is the shell that goes on after
 * the command. `candidates` are it and the subshells around it, nearest first.
 */
function callingShell(): { holder: number; candidates: number[] } {
  const candidates = [process.ppid]
  try {
    const npx = process.env.npm_command === 'exec' ? [process.ppid, parentOf(process.ppid)].find(isNpx) : undefined
    if (npx) candidates[0] = parentOf(npx)
    for (let pid = candidates[0]; isSubshell(pid);) candidates.push((pid = parentOf(pid)))
    return { holder: candidates[candidates.slice(0, -1).findIndex(isSubstitution) + 1], candidates }
  } catch {
    // Only Linux has /proc. Elsewhere the parent is the best guess, and `--pid` corrects it.
    return { holder: candidates[0], candidates }
  }
}
