// Options that several commands take, and how their text is read.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { InvalidArgumentError, Option } from 'commander'
import { messageOf } from '../base/errors'
import { parseJson } from '../base/json'
import { type Duration, parseDuration, parseSize } from '../base/units'
import type { KeyFilter } from '../cache/types'
import { tidyPath } from '../folders/trees/manifest'
import type { RestoreOptions } from '../folders/trees/attributes'
import { splitNegation } from '../folders/trees/selection'
import { wrongUsage } from './failure'

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value]

function orInvalid<T>(read: (text: string) => T): (text: string) => T {
  return text => {
    try {
      return read(text)
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error))
    }
  }
}

// These two give text with a unit, so that the library does not warn again of what has been read here.
export function sizeOption(flags: string, description: string): Option {
  return new Option(flags, description).argParser(orInvalid(text => `${BigInt(parseSize(text, flags.split(' ')[0]))}B`))
}

export function durationOption(flags: string, description: string): Option {
  return new Option(flags, description).argParser(
    orInvalid(text => {
      // `--max-age 30` would be 30 ms, and empty the cache.
      if (/^[\d.\s]+$/.test(text) && Number(text) !== 0) throw new Error("It needs a unit, as in '30s' or '30d'")
      return `${BigInt(parseDuration(text, flags.split(' ')[0]))}ms`
    }),
  )
}

export function countOption(flags: string, description: string): Option {
  return new Option(flags, description).argParser(text => {
    if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number')
    return Number(text)
  })
}

function parseCondition(text: string): Record<string, unknown> {
  if (text.startsWith('{')) return JSON.parse(text) as Record<string, unknown>
  const [, field, value] = /^([^=]+)=(.*)$/s.exec(text) ?? []
  if (!field) throw new Error('It must be FIELD=VALUE, or a JSON object')
  const parsed = parseJson(value)
  return { [field]: parsed === undefined ? value : parsed }
}

export const filterOptions = (): Option[] => [
  new Option('--prefix <text>', 'only keys that start with this'),
  new Option('--glob <pattern>', 'only keys that match this'),
  new Option(
    '--where <field=value>',
    'only entries whose metadata has this value, as in branch=main; may be repeated',
  ).argParser((text: string, earlier?: object) => ({ ...earlier, ...orInvalid(parseCondition)(text) })),
]

/** Without the flags that were not given, since a call that deletes refuses a filter that is `undefined`. */
export const filterOf = ({ prefix, glob, where }: KeyFilter): KeyFilter =>
  Object.fromEntries(Object.entries({ prefix, glob, where }).filter(([, value]) => value !== undefined))

export interface EntryOptions {
  ttl?: Duration
  metadata?: string
}

export const entryOptions = (): Option[] => [
  durationOption(
    '--ttl <duration>',
    'how long the entry lives, such as 90s or 2d (default: the ttl in the config, or for ever)',
  ),
  // Kept as text until it is used, because commander would take a parsed `null` for no value.
  new Option('--metadata <json>', 'JSON to keep with the entry').argParser(
    orInvalid(text => JSON.stringify(JSON.parse(text))),
  ),
]

export function entryOptionsOf({ ttl, metadata }: EntryOptions): { ttl?: Duration; metadata?: unknown } {
  return { ttl, metadata: metadata === undefined ? undefined : (JSON.parse(metadata) as unknown) }
}

export const dryRunOption = (): Option => new Option('--dry-run', 'report what would be done, and change nothing')

/** It takes several files too, as a shell's pattern gives them. */
export const lockfileOption = (description: string): Option => new Option('--lockfile <file...>', description)

export const omitOption = (): Option =>
  new Option('--omit <type...>', 'with --lockfile, leave out these dependencies, as npm does').choices([
    'dev',
    'optional',
    'peer',
  ])

export interface SelectFlags {
  include?: string[]
  exclude?: string[]
  rehash?: boolean
}

export const selectOptions = (verb = 'store'): Option[] => [
  new Option('--include <pattern>', `${verb} only this path or glob of the folder; may be repeated`).argParser(
    repeated,
  ),
  new Option('--exclude <pattern>', 'leave this path or glob of the folder out; may be repeated').argParser(repeated),
  new Option('--rehash', 'read every file of a folder, even if its size and times have not changed'),
]

export interface RestoreFlags extends SelectFlags, Pick<RestoreOptions, 'clean' | 'force' | 'modes' | 'times'> {
  link?: boolean
}

export const restoreOptions = (): Option[] => [
  new Option(
    '--clean',
    'delete files that were not in the stored folder, except those that --include or --exclude leaves out, or left out when it was stored',
  ),
  new Option(
    '--force',
    'let --clean delete even in a project, working or home folder that was not the one stored, and replace a symlink on the way to what was stored',
  ),
  new Option('--modes', "restore a folder's exact permissions"),
  new Option('--times', "restore a folder's modification times"),
  ...selectOptions('restore'),
  new Option(
    '--link',
    'restore a folder as hard links into the cache; never edit those files, since that changes the cached copy',
  ),
]

export function restoreOptionsOf(dest: string | undefined, flags: RestoreFlags): RestoreOptions {
  const { link, clean, force, modes, times, include, exclude } = flags
  if (dest === undefined && (include || exclude)) throw wrongUsage('--include and --exclude are for restoring a folder')
  // `include` is taken as written: what it names need not be in `dest` yet, so a look there cannot tell what was meant.
  return { mode: link ? 'link' : 'copy', clean, force, modes, times, ...selectOptionsOf(dest ?? '', flags), include }
}

/** Patterns start from the folder. One that starts with the folder's own name, as tar would have it, is understood too. */
export function selectOptionsOf(folder: string, { include, exclude, rehash }: SelectFlags): SelectFlags {
  const start = `${tidyPath(folder)}/`
  const fromFolder = (pattern: string): string => {
    const { glob, isNegated } = splitNegation(pattern)
    if (!tidyPath(glob).startsWith(start) || existsSync(join(folder, glob))) return pattern
    return `${isNegated ? '!' : ''}./${tidyPath(glob).slice(start.length)}`
  }
  return {
    include: include?.map(fromFolder),
    exclude: exclude?.flatMap(pattern => [pattern, fromFolder(pattern)]),
    rehash,
  }
}

export const leaseOptions = (): Option[] => [
  new Option('--name <name>', "the shared folder's name").makeOptionMandatory(),
  new Option(
    '--folder <dir>',
    'where to put it; if repeated, the first with enough room is used (default: the cache folder)',
  ).argParser(repeated),
  countOption('--pid <pid>', 'the process that uses the folder (default: the calling shell)'),
]

export interface LeaseOptions {
  name: string
  folder?: string[]
  pid?: number
}
