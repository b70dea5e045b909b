// Text for a terminal, and all that goes to stderr: notes, warnings, questions and the progress bar.
import { createInterface } from 'node:readline/promises'
import { setImmediate } from 'node:timers/promises'
import type { Progress } from '../base/progress'
import { formatSize } from '../base/units'
import { escapeText, type HashkeepWarning } from '../base/warn'

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? one : many}`
}

export const entryCount = (count: number): string => plural(count, 'entry', 'entries')

export function bar(share: number, width: number, empty = ' '): string {
  return '█'.repeat(Math.round(Math.min(Math.max(share, 0), 1) * width)).padEnd(width, empty)
}

const REDRAW_MS = 80
const BAR_WIDTH = 24
const CLEAR_LINE = '\r\x1b[K'

let drawnAt = -Infinity
let visible = false

function draw({ phase, done, total, unit }: Progress): void {
  const now = performance.now()
  if (now - drawnAt < REDRAW_MS) return
  drawnAt = now
  visible = true
  const amount = (count: number): string => (unit === 'bytes' ? formatSize(count) : count.toLocaleString('en'))
  const line = total
    ? `${phase} ${bar(done / total, BAR_WIDTH, '░')} ${Math.floor((done / total) * 100)}% ${amount(done)} of ${amount(total)}`
    : `${phase} ${amount(done)}`
  process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1))
}

/** `undefined` unless stderr is a terminal. */
export const showProgress = process.stderr.isTTY && process.env.TERM !== 'dumb' ? draw : undefined

export function clearProgress(): void {
  if (visible) process.stderr.write(CLEAR_LINE)
  visible = false
}

// Work that was under way when the command failed may draw once more.
process.on('exit', clearProgress).on('uncaughtExceptionMonitor', clearProgress)

export function printNote(text: string): void {
  clearProgress()
  process.stderr.write(`hashkeep: ${escapeText(text.replace(/\s*\n\s*/g, ' '))}\n`)
}

const optionsWithDoubtfulUnit = new Set<string>()

export function showWarnings(): void {
  process.removeAllListeners('warning').on('warning', (warning: Error & Partial<HashkeepWarning>) => {
    if (warning.code === 'HASHKEEP_UNIT') optionsWithDoubtfulUnit.add(warning.option ?? '')
    if (warning.name === 'HashkeepWarning' || !process.env.NODE_NO_WARNINGS) printNote(`Warning: ${warning.message}`)
  })
}

/** On a terminal, asks before going on if the unit of one of these options was in doubt. Fails if the answer is no. */
export async function confirmDoubtfulUnit(options: string[], question: string, signal: AbortSignal): Promise<void> {
  // Warnings arrive a moment after their cause.
  await setImmediate()
  if (!process.stdin.isTTY || !process.stderr.isTTY || !options.some(option => optionsWithDoubtfulUnit.has(option)))
    return
  process.stderr.write(`${question} [y/N] `)
  const lines = createInterface({ input: process.stdin, terminal: false, signal })
  const { value: answer = '' } = (await lines[Symbol.asyncIterator]().next()) as { value?: string }
  lines.close()
  signal.throwIfAborted()
  if (/^\s*y(es)?\s*$/i.test(answer)) return
  throw Object.assign(new Error('Nothing was removed'), { remedy: 'Correct the unit, or pass --yes' })
}
