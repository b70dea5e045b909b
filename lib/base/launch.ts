// How to start a program so that each argument arrives as text. On Windows only cmd.exe starts a batch file, as npm is.
import { statSync } from 'node:fs'
import { basename, delimiter, resolve } from 'node:path'
import { codedError, describe, orUndefined } from './errors'

const EXTENSIONS = ['.com', '.exe', '.bat', '.cmd']
const MAX_LINE_LENGTH = 8191
/** cmd.exe has no escape for `%` inside quotes, so an empty slice of `%cd%` follows it, and no name can. */
const PERCENT = '%%cd:~,%'

interface Place {
  cwd?: string
  env?: NodeJS.ProcessEnv
}

/** Like Windows, the search passes over a folder that it cannot read. */
const isFile = (path: string): boolean => orUndefined(() => statSync(path).isFile()) ?? false

/** The current folder comes last, so that a downloaded `npm.cmd` does not stand in for npm. */
function findProgram(program: string, cwd: string, env: NodeJS.ProcessEnv): string | undefined {
  // Of names that differ in case, Node passes on the first in this order.
  const [name = 'PATH'] = Object.keys(env)
    .filter(key => /^path$/i.test(key))
    .sort()
  const folders = basename(program) === program ? (env[name] ?? '').replaceAll('"', '').split(delimiter) : []
  const endings = EXTENSIONS.includes(program.slice(-4).toLowerCase()) ? [''] : EXTENSIONS
  return [...folders.filter(Boolean), '.']
    .flatMap(folder => endings.map(ending => resolve(cwd, folder, program + ending)))
    .find(isFile)
}

/** A doubled quote keeps cmd.exe inside the quotes, also when the batch file passes `%*` on. */
function quote(word: string): string {
  if (/^[\w.:/@+-]+$/.test(word)) return word
  const escaped = word.replace(/\\+(?="|$)/g, '$&$&').replaceAll('"', '""')
  return `"${escaped.replaceAll('%', PERCENT)}"`
}

/** The file, arguments and options to give to `spawn` or `execFile`. */
export function launchOf(
  [program, ...args]: readonly string[],
  place: Place,
): [file: string, args: string[], options: Place & { windowsVerbatimArguments?: boolean }] {
  if (process.platform !== 'win32') return [program, args, place]
  const { cwd = process.cwd(), env = process.env } = place
  const script = findProgram(program, cwd, env)
  if (!script || !/\.(bat|cmd)$/i.test(script)) return [program, args, place]
  const refusal = (reason: string): Error =>
    codedError('EBADOPTION', `${describe(program)} is a batch file, and cmd.exe cannot ${reason}`)
  const line = [script, ...args].map(quote).join(' ')
  if (/[\0\r\n]/.test(line)) throw refusal('pass it an argument with a line break or a NUL')
  if (line.length > MAX_LINE_LENGTH) throw refusal(`pass it more than ${MAX_LINE_LENGTH} characters`)
  // cmd.exe would run it in the Windows folder instead.
  if (/^[\\/]{2}/.test(cwd)) throw refusal(`run it in ${cwd}; give that share a drive letter`)
  return [
    `${process.env.SystemRoot ?? 'C:\\Windows'}\\System32\\cmd.exe`,
    // No AutoRun commands, and `!` is text.
    ['/d', '/e:on', '/v:off', '/s', '/c', `"${line}"`],
    { ...place, windowsVerbatimArguments: true },
  ]
}
