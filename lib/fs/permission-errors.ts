// Adds to a permission error who owns the file. That is the first thing to ask when users share a folder.
// If a look fails, the permission error is reported all the same, with less detail.
import { accessSync, constants, readFileSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { hasCode, orUndefined } from '../base/errors'

function nameOfUser(uid: number): string {
  const users = orUndefined(() => readFileSync('/etc/passwd', 'utf8')) ?? ''
  const name = new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, 'm').exec(users)?.[1]
  return name ? `${name} (uid ${uid})` : `uid ${uid}`
}

/** The path, or the nearest folder above it that can be seen, with its owner and mode, if we lack permission for it. */
function obstacleAt(path: string): string | undefined {
  const stat = orUndefined(() => statSync(path))
  if (!stat) return dirname(path) === path ? undefined : obstacleAt(dirname(path))
  if (orUndefined(() => accessSync(path, constants.R_OK | constants.W_OK) ?? true)) return undefined
  return `${path} belongs to ${nameOfUser(stat.uid)} and group ${stat.gid}, with mode ${(stat.mode & 0o7777).toString(8)}`
}

/** Adds the owner to the message of an EACCES. The error is otherwise the system's own. */
export function withOwner(error: unknown): unknown {
  if (!hasCode(error, 'EACCES') || process.platform === 'win32') return error
  const denied = error as NodeJS.ErrnoException & { dest?: string }
  const { path, dest, syscall = '' } = denied
  const paths = /^(rename|unlink|rmdir)$/.test(syscall) ? [dest, path].map(each => each && dirname(each)) : [dest, path]
  const obstacle = paths.map(each => each && obstacleAt(each)).find(Boolean)
  if (obstacle) denied.message += `; ${obstacle}`
  return denied
}
