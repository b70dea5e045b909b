// Finds the shell that ran this command, which may be a few processes up.
import { readFileSync, readlinkSync } from 'node:fs'

/** Fields of /proc/<pid>/stat, counted from the one after the command name. */
const PARENT_FIELD = 1
const FLAGS_FIELD = 6
const FORKED_WITHOUT_EXEC = 0x40

function statField(pid: number, field: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, 'latin1')
  return Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[field])
}

const parentOf = (pid: number): number => statField(pid, PARENT_FIELD)
const stdoutOf = (pid: number): string => readlinkSync(`/proc/${pid}/fd/1`)
const isNpx = (pid: number): boolean => pid > 0 && readFileSync(`/proc/${pid}/cmdline`, 'latin1').startsWith('npm exec')

/** The subshell of `$(…)`, which ends as soon as we do. */
function isSubstitution(pid: number): boolean {
  const isSubshell = (statField(pid, FLAGS_FIELD) & FORKED_WITHOUT_EXEC) !== 0
  return (
    isSubshell &&
    stdoutOf(pid).startsWith('pipe:') &&
    stdoutOf(pid) === stdoutOf(process.pid) &&
    stdoutOf(pid) !== stdoutOf(parentOf(pid))
  )
}

export function callingShell(): number {
  let pid = process.ppid
  try {
    const npx = process.env.npm_command === 'exec' ? [pid, parentOf(pid)].find(isNpx) : undefined
    if (npx) pid = parentOf(npx)
    return isSubstitution(pid) ? parentOf(pid) : pid
  } catch {
    // Only Linux has /proc. Elsewhere the parent is the best guess, and `--pid` corrects it.
    return pid
  }
}
