// The library's warnings, shown as the command's own.
import { createInterface } from 'node:readline/promises'
import { setImmediate } from 'node:timers/promises'
import type { HashkeepWarning } from '../base/warn'
import { printNote } from './stderr'

const doubted = new Set<string>()

export function showWarnings(): void {
  process.removeAllListeners('warning').on('warning', (warning: Error & Partial<HashkeepWarning>) => {
    if (warning.code === 'HASHKEEP_UNIT') doubted.add(warning.option ?? '')
    if (warning.name === 'HashkeepWarning' || !process.env.NODE_NO_WARNINGS) printNote(`Warning: ${warning.message}`)
  })
}

/** On a terminal, asks before going on if the unit of one of these options was in doubt. Fails if the answer is no. */
export async function confirmIfDoubted(options: string[], question: string, signal: AbortSignal): Promise<void> {
  // Warnings arrive a moment after their cause.
  await setImmediate()
  if (!process.stdin.isTTY || !process.stderr.isTTY || !options.some(option => doubted.has(option))) return
  process.stderr.write(`${question} [y/N] `)
  const lines = createInterface({ input: process.stdin, terminal: false, signal })
  const { value: answer = '' } = (await lines[Symbol.asyncIterator]().next()) as { value?: string }
  lines.close()
  signal.throwIfAborted()
  if (/^\s*y(es)?\s*$/i.test(answer)) return
  throw Object.assign(new Error('Nothing was removed'), { remedy: 'Correct the unit, or pass --yes' })
}
