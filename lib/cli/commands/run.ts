import { Option } from 'commander'
import type { Duration } from '../../base/units'
import type { StepResult } from '../../steps/step'
import { commandAfterDashes, runChild } from '../child'
import { wrongUsage } from '../failure'
import * as lazy from '../lazy'
import { durationOption, repeated } from '../options'
import type { CommandSpec } from '../session'
import { printNote } from '../terminal'

interface RunOptions {
  input?: string[]
  output?: string[]
  ignoreWrite?: string[]
  env?: string[]
  gitInputs?: boolean
  force?: boolean
  install?: boolean
  explain?: boolean
  direct?: boolean
  ttl?: Duration
}

function commandOf(args: string[]): string[] {
  const command = commandAfterDashes()
  if (!command?.[0]) throw wrongUsage('A command must follow --')
  if (args.length > command.length)
    throw wrongUsage(`${args[0]} belongs to no option. Quote globs, and repeat the option for each path`)
  return command
}

function printOutcome({ key, hit, saved, exitCode, from = 'this machine', to }: StepResult): void {
  const time = `in ${process.uptime().toFixed(2)} s`
  const failed = exitCode === 0 ? '' : ` the command exited with ${exitCode},`
  const place = to?.length ? `to ${to.join(' and ')}` : 'on this machine only'
  if (hit) printNote(`hit, restored ${key} from ${from}${to?.length ? ` and sent it ${place}` : ''} ${time}`)
  else if (saved) printNote(`miss, ran and saved ${key} ${place} ${time}`)
  else printNote(`miss,${failed} ran ${time}; ${key ?? 'the result'} was ${to ? `saved ${place}` : 'not saved'}`)
}

export const run: CommandSpec<RunOptions> = {
  usage: 'run <command...>',
  summary: 'Run a command, or restore its outputs',
  details:
    'The key is made from the command, the platform, the content of the inputs and the named variables. On a hit the outputs are restored, and other files within them are deleted. On a miss the command runs without a shell, and the outputs are saved if it succeeds. If the cache or a remote fails, the command still runs.',
  examples: ["hashkeep run --input 'src/**' --env CC --output dist -- make", 'hashkeep run --install -- npm ci'],
  options: [
    new Option('--input <pattern>', 'a path or glob that the command reads; may be repeated').argParser(repeated),
    new Option('--git-inputs', 'take as inputs the files below this folder that Git tracks or would add'),
    new Option('--output <pattern>', 'a path or glob that the command makes; may be repeated').argParser(repeated),
    new Option('--ignore-write <pattern>', 'a written path that no result needs; may be repeated').argParser(repeated),
    new Option('--env <name>', 'a variable that the result depends on; may be repeated').argParser(repeated),
    new Option('--install', 'add the inputs and outputs of an install by npm, pnpm, Yarn or Bun'),
    new Option('--force', 'run the command even if a result is saved, and replace that result'),
    new Option('--explain', 'print what went into the key'),
    new Option(
      '--direct',
      'save to the remote and restore from it with no local copy, for a machine that is thrown away',
    ),
    durationOption(
      '--ttl <duration>',
      'how long the saved outputs live, such as 14d (default: the ttl in the config, or for ever)',
    ),
  ],
  fills: true,
  async run(session, args, { input = [], output = [], env = [], ...flags }) {
    const { ignoreWrite, gitInputs, force, install, explain, direct, ttl } = flags
    const { cache, long } = session
    const [cwd, command] = [process.cwd(), commandOf(args)]
    const step = {
      cwd,
      command,
      inputs: input,
      gitInputs,
      outputs: output,
      ignoredWrites: ignoreWrite,
      env: new Map(env.map(name => [name, process.env[name]])),
      preset: install ? () => lazy.npm().describeInstall(cwd, command, process.env) : undefined,
    }
    const result = await lazy.steps().runStep(cache, step, {
      ...long,
      force,
      direct,
      ttl,
      execute: () => runChild(command),
      warn: message => printNote(`Warning: ${message}`),
      explain: explain ? lines => lines.forEach(printNote) : undefined,
    })
    printOutcome(result)
    if (!long.signal.aborted) await session.result(result)
    return result.exitCode
  },
  async runWithoutCache(args) {
    const exitCode = await runChild(commandOf(args))
    printOutcome({ hit: false, saved: false, exitCode })
    return exitCode
  },
}
