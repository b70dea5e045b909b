// `serve --log`: one line of JSON for each request, on stdout. A log that stalls or fails never holds up the server.
import { MiB, SECOND } from '../base/units'
import { escapeText } from '../base/warn'
import type { ServedRequest } from '../server/connections'
import { printNote } from './terminal'

/** Lines are written in batches, since a write costs about as much as a small request. */
const BATCH_MS = 20
/** While this much waits for a slow reader, new lines are dropped. */
const MAX_UNREAD_BYTES = 8 * MiB
const LAST_WRITE_MS = 2 * SECOND

export class RequestLog {
  #batch = ''
  #isLosingLines = false
  #hasFailed = false
  #now = { ms: 0, text: '' }

  constructor() {
    // Other commands end when their output fails. Here the callback of each write reports that.
    process.stdout.removeAllListeners('error').on('error', () => {})
  }

  readonly add = (request: ServedRequest): void => {
    const ms = Date.now()
    if (ms !== this.#now.ms) this.#now = { ms, text: new Date(ms).toISOString() }
    if (this.#batch === '') setTimeout(() => this.#write(), BATCH_MS).unref()
    this.#batch += `{"time":"${this.#now.text}",${escapeText(JSON.stringify(request).slice(1))}\n`
  }

  #write(done?: () => void): void {
    // A write that failed may have left half a line, which must not spoil the next.
    const batch = this.#hasFailed ? `\n${this.#batch}` : this.#batch
    this.#batch = ''
    const settle = (error?: Error | null): void => {
      if (error && !this.#isLosingLines) printNote(`Warning: lines of the log are being dropped: ${error.message}`)
      this.#isLosingLines = Boolean(error)
      done?.()
    }
    if (process.stdout.writableLength > MAX_UNREAD_BYTES) settle(new Error('its reader is too slow'))
    else
      process.stdout.write(batch, error => {
        this.#hasFailed = Boolean(error)
        settle(error)
      })
  }

  /** Writes the last lines, and waits a short while for their reader. */
  [Symbol.asyncDispose](): Promise<void> {
    return new Promise(resolve => {
      setTimeout(resolve, LAST_WRITE_MS).unref()
      this.#write(resolve)
    })
  }
}
