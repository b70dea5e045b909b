// A failure as one line: its cause, and what to do about it.
import { type ErrorCode, codeOf, codedError, describe, messageOf } from '../base/errors'

export const FAILURE_EXIT = 1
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
const CHECK_REMOTE = 'Check that the server is up, and its URL and credentials'
const CHECK_RIGHTS = 'Check the permissions, or run as the owner. Users who share a cache need umask in the config'

const REMEDIES: Partial<Record<ErrorCode, string>> & Record<string, string> = {
  ENOENT: 'Check the name',
  EINTEGRITY: "Store the content again, or run 'hashkeep verify' to remove what is damaged",
  EBADCHECKSUM: 'Check the checksum and the source',
  EBADCONFIG: 'Correct the file',
  EBADLOCKFILE: 'The cache was not changed',
  EBADDATA: 'Try again when nothing is writing to it',
  EBADTREE: 'Move that path away, or choose another folder',
  EBADARCHIVE: 'Fetch or export the archive again',
  EUNSAFEPATH: 'Do not trust its source',
  ETOOLARGE: 'Raise the limit, or store less',
  EREADONLY: 'Remove readOnly from the config',
  ELOCKLOST: 'Run the command again',
  ELEASECONFLICT: 'Or release the other holders first',
  ENOROOM: 'Free some space, or add a --folder',
  ECOMMAND: 'Its own output, above, should say why',
  EHTTP: CHECK_REMOTE,
  ETIMEDOUT: CHECK_REMOTE,
  ETRUNCATED: 'Try again',
  ECONNREFUSED: CHECK_REMOTE,
  EREMOTE: CHECK_REMOTE,
  EREMOTEPAUSED: CHECK_REMOTE,
  EUPLOAD: "The local cache has the change; run 'hashkeep push' when the remote is back",
  ENOLIST: 'Use a remote that can list',
  EDECRYPT: 'Check encryptionKey',
  EACCES: CHECK_RIGHTS,
  EPERM: CHECK_RIGHTS,
  EROFS: 'Use a folder that can be written',
  ENOSPC: "Free some space, for example with 'hashkeep prune --max-size'",
  EDQUOT: "Free some space, for example with 'hashkeep prune --max-size'",
  ENOTDIR: 'A file is where a folder should be; move it, or name another path',
  EISDIR: 'A folder is where a file should be; name another path',
  EADDRINUSE: 'Choose another --port',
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
    REMEDIES[code] ??
    (isUsage ? SEE_HELP : 'Remove the cause, and try again')
  const line = `${message.includes(code) ? '' : `${code}: `}${message}. ${remedy}`
  return { line, exitCode: isUsage ? USAGE_EXIT : FAILURE_EXIT }
}

export function miss(keys: string[], dir: string): Error {
  const message = `There is no sound entry for ${keys.map(describe).join(', ')} in ${dir}`
  return codedError('ENOENT', message, { remedy: "'hashkeep ls' lists the keys" })
}

export function wrongUsage(message: string): Error {
  return codedError('EBADOPTION', message)
}
