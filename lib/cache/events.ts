// The statistics and listeners of one namespace. They form a tree that follows the colons in a key.
import { notify } from '../base/progress'
import type { CacheEvents, CacheStats } from './types'

export type Listener<Event extends keyof CacheEvents> = (event: CacheEvents[Event]) => unknown

const COUNTERS = { hit: 'hits', miss: 'misses', put: 'puts', delete: 'deletes', evict: 'evictions' } as const
export const EVENTS = [...Object.keys(COUNTERS), 'corrupt', 'remoteError', 'loadError', 'writeError']

export class KeyEvents {
  readonly counts: Omit<CacheStats, 'remotes'> = {
    hits: 0,
    misses: 0,
    puts: 0,
    deletes: 0,
    evictions: 0,
    bytesRead: 0,
    bytesWritten: 0,
  }
  /** Replaced, never changed, so that a listener may remove itself. */
  #listeners: { [Event in keyof CacheEvents]?: readonly Listener<Event>[] } = {}
  #children: Map<string, KeyEvents> | undefined

  constructor(readonly prefix = '') {}

  child(name: string): KeyEvents {
    return name.split(':').reduce((parent: KeyEvents, segment) => {
      const children = (parent.#children ??= new Map<string, KeyEvents>())
      if (!children.has(segment)) children.set(segment, new KeyEvents(`${parent.prefix}${segment}:`))
      return children.get(segment) as KeyEvents
    }, this)
  }

  on<Event extends keyof CacheEvents>(event: Event, listener: Listener<Event>): void {
    this.#listeners = { ...this.#listeners, [event]: [...(this.#listeners[event] ?? []), listener] }
  }

  off<Event extends keyof CacheEvents>(event: Event, listener: Listener<Event>): void {
    this.#listeners = { ...this.#listeners, [event]: this.#listeners[event]?.filter(other => other !== listener) }
  }

  hears(event: keyof CacheEvents): boolean {
    return (
      Boolean(this.#listeners[event]?.length) || [...(this.#children?.values() ?? [])].some(child => child.hears(event))
    )
  }

  /** `details.key` is relative to this namespace. The namespaces that hold the key hear of it too. */
  emit<Event extends keyof CacheEvents>(event: Event, details: CacheEvents[Event]): void {
    const { counts } = this
    if (event in COUNTERS) counts[COUNTERS[event as keyof typeof COUNTERS]]++
    if (event === 'hit') counts.bytesRead += (details as CacheEvents['hit']).size
    if (event === 'put') counts.bytesWritten += (details as CacheEvents['put']).size
    for (const listener of this.#listeners[event] ?? []) notify(listener, details)
    if (!this.#children) return
    const { key } = details
    if (key === undefined) return this.#children.forEach(child => child.emit(event, details))
    const colon = key.indexOf(':')
    if (colon >= 0) this.#children.get(key.slice(0, colon))?.emit(event, { ...details, key: key.slice(colon + 1) })
  }
}
