// All that the command writes to stderr: notes, and a progress bar that never stays in their way.
import type { Progress } from '../base/progress'
import { formatSize } from '../base/units'
import { bar, escapeText } from './text'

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
