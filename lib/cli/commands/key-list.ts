// The keys that a command removed. They arrive while it deletes, when it is too late to refuse, so they have no limit.
import { inBatches } from '../../base/concurrency'
import { escapeText } from '../../base/warn'
import type { Session } from '../session'

/** About this much of the heap holds keys. Then they are sorted, and moved out of it. */
const RUN_BYTES = 2 ** 24
const BYTES_PER_STRING = 32
const KEYS_PER_PAGE = 256

function* keysIn(pages: Buffer[]): Generator<string, undefined> {
  for (const page of pages) yield* JSON.parse(page.toString()) as string[]
}

export class KeyList {
  readonly #runs: Buffer[][] = []
  #keys: string[] = []
  #bytes = 0

  constructor(private readonly runBytes = RUN_BYTES) {}

  add(key: string): void {
    this.#keys.push(key)
    if ((this.#bytes += key.length + BYTES_PER_STRING) < this.runBytes) return
    this.#runs.push(Array.from(inBatches(this.#keys.sort(), KEYS_PER_PAGE), page => Buffer.from(JSON.stringify(page))))
    this.#keys = []
    this.#bytes = 0
  }

  /** All keys in order, a few at a time. */
  *pages(): Generator<string[]> {
    const runs: Iterator<string, undefined>[] = [...this.#runs.map(keysIn), this.#keys.sort().values()]
    const heads = runs.map(run => run.next().value)
    const page: string[] = []
    for (;;) {
      let least: string | undefined
      for (const head of heads) if (head !== undefined && (least === undefined || head < least)) least = head
      if (least === undefined) break
      const at = heads.indexOf(least)
      heads[at] = runs[at].next().value
      if (page.push(least) === KEYS_PER_PAGE) yield page.splice(0)
    }
    if (page.length > 0) yield page
  }

  /** `Session.report`, with the keys before the lines, or between the fields of `before` and `after`. One string could not hold them. */
  async report(session: Session, before: object, after: object, lines: string[]): Promise<void> {
    if (!session.json) {
      for (const page of this.pages()) await session.print(page)
      return session.print(lines)
    }
    await session.write(`${JSON.stringify(before).slice(0, -1)},"keys":[`)
    let comma = ''
    for (const page of this.pages()) {
      const text = comma + JSON.stringify(page).slice(1, -1)
      await session.write(process.stdout.isTTY ? escapeText(text) : text)
      comma = ','
    }
    const rest = JSON.stringify(after).slice(1)
    await session.print([rest === '}' ? ']}' : `],${rest}`])
  }
}
