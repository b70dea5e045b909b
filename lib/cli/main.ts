#!/usr/bin/env node
import { Command, CommanderError } from 'commander'
import { hasCode } from '../base/errors'
import { du } from './commands/du'
import { exportArchive, importArchive } from './commands/archives'
import { get, info } from './commands/get'
import { load, store } from './commands/hash-urls'
import { ls } from './commands/ls'
import { npm } from './commands/npm'
import { prune } from './commands/prune'
import { pull, push } from './commands/sync'
import { put } from './commands/put'
import { rm } from './commands/rm'
import { run } from './commands/run'
import { serve } from './commands/serve'
import { unuse, use } from './commands/use'
import { verify } from './commands/verify'
import { USAGE_EXIT } from './failure'
import { manifest } from './lazy'
import { type CommandSpec, addCommand, commonOptions } from './session'
import { printNote, showWarnings } from './terminal'

const COMMANDS = [
  put,
  get,
  info,
  ls,
  rm,
  verify,
  prune,
  du,
  run,
  npm,
  store,
  load,
  use,
  unuse,
  exportArchive,
  importArchive,
  push,
  pull,
  serve,
]

/** What other tools call our commands. None is an alias, because a wrong guess would delete. */
const MEANT = {
  'set add save write': "'hashkeep put'",
  'cat read restore': "'hashkeep get'",
  'has exists stat show': "'hashkeep info'",
  'list keys': "'hashkeep ls'",
  'delete del remove unset': "'hashkeep rm'",
  'clear flush purge': "'hashkeep rm --all'",
  'clean gc': "'hashkeep prune', which frees space, or 'hashkeep rm --all', which empties the cache",
  'stats size usage': "'hashkeep du'",
}

/** Moves the options of every command from before the command's name to just after it. All that follows `npm` is for npm. */
function commandFirst(words: string[]): string[] {
  const common = [...commonOptions(), ...(npm.options ?? [])]
  let at = 0
  while (at < words.length) {
    const word = words[at]
    const option = common.find(({ long }) => long === word.split('=')[0])
    if (!option) break
    at += option.required && !word.includes('=') ? 2 : 1
  }
  if (at >= words.length) return at === words.length ? [] : words
  const [name, ...rest] = words.slice(at)
  if (name === 'npm') return [name, ...words.slice(0, at), '--', ...rest]
  return name === 'help' ? [name, ...rest] : [name, ...words.slice(0, at), ...rest]
}

async function main(): Promise<void> {
  showWarnings()
  const program = new Command('hashkeep')
    .description('A content-addressable disk cache that shares its format with npm.')
    .version(manifest().version)
    .addHelpText('after', '\nExample:\n  hashkeep prune --npm --max-size 2GB --max-age 30d')
    .configureOutput({
      // Help may go to a reader that has left, as `head` does.
      writeOut: text =>
        process.stdout.once('error', error => hasCode(error, 'EPIPE') || printNote(error.message)).write(text),
      outputError: text => printNote(`${text.trim().replace(/^error: |\.$/g, '')}. See --help`),
    })
    .exitOverride()
  const words = commandFirst(process.argv.slice(2))
  // Declaring a command takes time, and only help and suggestions need them all.
  const named = COMMANDS.filter(({ usage }) => usage.split(' ')[0] === words[0])
  for (const command of (named.length > 0 ? named : COMMANDS) as CommandSpec[]) addCommand(program, command)
  try {
    const meant = Object.entries(MEANT).find(([names]) => names.split(' ').includes(words[0]))?.[1]
    if (meant) program.error(`unknown command '${words[0]}'; you may mean ${meant}`)
    await program.parseAsync(words, { from: 'user' })
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error
    process.exitCode = error.exitCode === 0 ? 0 : USAGE_EXIT
  }
}

/** Settles once the command has set its exit code, for a test that runs it in its own process. */
export const finished = main()
