// A failure as one line: its cause, and what to do about it.
import { relative } from 'node:path'
import { type ErrorCode, codeOf, codedError, describe, hasCode, messageOf } from '../base/errors'
import { Cache } from '../cache/cache'
import { statusOf } from '../net/failures'

const FAILURE_EXIT = 1
export const USAGE_EXIT = 2

const SEE_HELP = 'See --help'
const USAGE_CODES = [
  'EBADOPTION',
  'EBADURL',
  'EBADDIGEST',
  'EBADALGORITHM',
  'EBADMETADATA',
  'EBADKEY',
  'EBADCONFIG',
  'EBADLOCKFILE',
]
const CHECK_REMOTE = 'Check that the server is running, and that its URL and credentials are right'
const CHECK_RIGHTS =
  'Check the permissions, or run as the owner. Users who share a cache need to set umask in the config'

const FREE_SPACE = "Free some disk space, for example with 'hashkeep prune --max-size 1GB'"
const TOO_MANY_FILES = "Close other programs, or raise the limit on open files with 'ulimit -n'"

const REMEDIES: Partial<Record<ErrorCode, string>> & Record<string, string> = {
  ENOENT: 'Check that the path is spelt correctly',
  EINTEGRITY: "Store the content again, or run 'hashkeep verify' to remove what is damaged",
  EBADCHECKSUM: 'Check that the checksum belongs to this file',
  EBADCONFIG: 'Correct the file and run the command again',
  EBADLOCKFILE: 'The cache was not changed',
  EBADDATA: 'Try again when no other program is writing to it',
  EBADTREE: 'Move that path away, or choose another folder',
  EBADARCHIVE: 'Download or export the archive again',
  EUNSAFEPATH: 'It was refused because it could write outside its folder. Check where it came from',
  ETOOLARGE: 'Raise the limit, or store something smaller',
  EREADONLY: 'To allow changes, remove readOnly from the config',
  ELOCKLOST: 'Run the command again',
  ELEASECONFLICT: 'You can also wait until all who use that name have released it',
  ENOROOM: 'Free some disk space, or name another place with --folder',
  ECOMMAND: "The program's own output, above, should say why",
  EHTTP: CHECK_REMOTE,
  ETIMEDOUT: CHECK_REMOTE,
  ETRUNCATED: 'Try again',
  ECONNREFUSED: CHECK_REMOTE,
  ECONNRESET: CHECK_REMOTE,
  ENOTFOUND: "Check the server's name in the URL, and your network",
  EREMOTE: CHECK_REMOTE,
  EREMOTEPAUSED: CHECK_REMOTE,
  EUPLOAD: "The change is safe in the local cache. Run 'hashkeep push' when the remote works again",
  ENOLIST: "This command needs a remote that can list what it holds, such as S3, Redis or 'hashkeep serve'",
  EDECRYPT: 'Check that encryptionKey in the config is the key that it was stored with',
  EACCES: CHECK_RIGHTS,
  EPERM: CHECK_RIGHTS,
  EROFS: 'Choose a folder on a disk that can be written to',
  ENOSPC: FREE_SPACE,
  EDQUOT: FREE_SPACE,
  EMFILE: TOO_MANY_FILES,
  ENFILE: TOO_MANY_FILES,
  EIO: 'Check the disk, or the mount that it is on',
  ELOOP: 'The symlinks on that path lead in a circle; remove one of them',
  ENAMETOOLONG: 'Use a shorter path',
  ENOTDIR: 'There is a file where a folder should be. Move it, or name another path',
  EISDIR: 'That path is a folder, but a file is needed here',
  EADDRINUSE: 'Another program uses that port. Choose a different one with --port',
  EADDRNOTAVAIL: 'Give --host an address of this machine',
}

/** By the HTTP status of a remote that works, but said no. */
const REFUSALS: Partial<Record<number, string>> = {
  401: 'The server does not accept the token or credentials; check them',
  403: 'The token or credentials do not allow this; use ones with more rights',
  409: 'The server refused to change that key; the token may be one that cannot overwrite',
  413: "The value is larger than the server accepts; raise the server's limit",
}

/** `note` says what is odd about the cache folder. It is the remedy for a miss. */
export function describeFailure(error: unknown, note?: string): { line: string; exitCode: number } {
  const code = codeOf(error) ?? ''
  const isUsage = USAGE_CODES.includes(code)
  const message = messageOf(error).replace(/\.$/, '')
  const remedy =
    (code === 'ENOENT' ? note : undefined) ??
    (error as { remedy?: string }).remedy ??
    (error as { cause?: { remedy?: string } }).cause?.remedy ??
    REFUSALS[statusOf(error) ?? statusOf((error as Error).cause) ?? 0] ??
    REMEDIES[code] ??
    (isUsage ? SEE_HELP : 'Try again. If it fails the same way, check the disk and the network that the command uses')
  const line = `${message.includes(code) ? '' : `${code}: `}${message}. ${remedy}`
  return { line, exitCode: isUsage ? USAGE_EXIT : FAILURE_EXIT }
}

/** `command` is the one to suggest for a key that looks like a pattern. A URL's `?` is no wildcard. */
export function miss(
  keys: string[],
  { dir, stats }: Cache,
  advice = "'hashkeep ls' lists the keys",
  command = 'ls',
): Error {
  const glob = keys.find(key => /\*|^[^:]*[?[{]/.test(key))
  const remedy = glob ? `A key is not a pattern. Try: hashkeep ${command} --glob ${shellWord(glob)}` : advice
  const message = `${keys.map(describe).join(', ')} ${keys.length === 1 ? 'is' : 'are'} not in the cache at ${dir}${stats.remotes.length > 0 ? ' or its remotes' : ''}`
  return codedError('ENOENT', message, { remedy })
}

const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`

/** For a restore's `catch`: gives a refused clean the command that was probably meant. `flag` names its destination. */
export function suggestingCommand(
  command: string,
  key: string,
  flag: string,
  { include = [], exclude = [] }: { include?: string[]; exclude?: string[] },
): (error: unknown) => never {
  const clean = ['--clean', ...include.map(each => `--include=${each}`), ...exclude.map(each => `--exclude=${each}`)]
  return error => {
    if (!hasCode(error, 'EUNSAFECLEAN')) throw error
    const { meant } = error as { meant?: string }
    const folder = meant === undefined ? 'FOLDER' : relative('.', meant).replace(/^$|^(?=[-~])/, './')
    const words = key.startsWith('-') ? [flag, folder, ...clean, '--', key] : [key, flag, folder, ...clean]
    const remedy = `Try: hashkeep ${command} ${words.map(shellWord).join(' ')} (or add --force to insist)`
    throw Object.assign(error as Error, { remedy })
  }
}

export function wrongUsage(message: string): Error {
  return codedError('EBADOPTION', message)
}
