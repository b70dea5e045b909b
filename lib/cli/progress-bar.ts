import type { Progress } from '../base/progress'
import { formatSize } from '../base/units'
import { bar } from './text'

const REDRAW_MS = 80
const BAR_WIDTH = 24
const CLEAR_LINE = '\r\x1b[K'

/** One line on stderr, and only if that is a terminal. */
export class ProgressBar {
  #drawnAt = -Infinity
  #visible = false

  readonly onProgress =
    process.stderr.isTTY && process.env.TERM !== 'dumb' ? (progress: Progress): void => this.#draw(progress) : undefined

  #draw({ phase, done, total, unit }: Progress): void {
    const now = performance.now()
    if (now - this.#drawnAt < REDRAW_MS) return
    this.#drawnAt = now
    this.#visible = true
    const amount = (count: number): string => (unit === 'bytes' ? formatSize(count) : count.toLocaleString('en'))
    const line = total
      ? `${phase} ${bar(done / total, BAR_WIDTH, '░')} ${Math.floor((done / total) * 100)}% ${amount(done)} of ${amount(total)}`
      : `${phase} ${amount(done)}`
    process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1))
  }

  clear(): void {
    if (this.#visible) process.stderr.write(CLEAR_LINE)
    this.#visible = false
  }
}
