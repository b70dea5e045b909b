#!/usr/bin/env node
import { Command, CommanderError } from 'commander'
import { du } from './commands/du'
import { exportArchive } from './commands/export'
import { get } from './commands/get'
import { importArchive } from './commands/import'
import { info } from './commands/info'
import { load } from './commands/load'
import { ls } from './commands/ls'
import { prune } from './commands/prune'
import { pull } from './commands/pull'
import { push } from './commands/push'
import { put } from './commands/put'
import { rm } from './commands/rm'
import { serve } from './commands/serve'
import { store } from './commands/store'
import { unuse } from './commands/unuse'
import { use } from './commands/use'
import { verify } from './commands/verify'
import { USAGE_EXIT } from './failure'
import { manifest } from './lazy'
import { type CommandSpec, addCommand } from './session'
import { printNote } from './stderr'
import { showWarnings } from './warnings'

const COMMANDS = [
  put,
  get,
  info,
  ls,
  rm,
  verify,
  prune,
  du,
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

async function main(): Promise<void> {
  showWarnings()
  const program = new Command('hashkeep')
    .description('A content-addressable disk cache that shares its format with npm.')
    .version(manifest().version)
    .addHelpText('after', '\nExample:\n  hashkeep prune --npm --max-size 2GB --max-age 30d')
    .configureOutput({
      outputError: text => printNote(`${text.trim().replace(/^error: |\.$/g, '')}. See --help`),
    })
    .exitOverride()
  for (const command of COMMANDS as CommandSpec[]) addCommand(program, command)
  try {
    await program.parseAsync()
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error
    process.exitCode = error.exitCode === 0 ? 0 : USAGE_EXIT
  }
}

void main()
