import { DAY } from '../../../base/units'
import { abortable } from '../../../base/wait'
import { closedError } from '../failures'
import { type RedisClient, RedisLink } from './link'
import type { RedisAddress, RedisSettings } from './options'

/** @internal */
export interface RedisConnection {
  /** Runs `work` on one link throughout, so that its commands arrive in order. */
  use<T>(signal: AbortSignal | undefined, work: (link: RedisLink) => Promise<T>): Promise<T>
  bytesMoved(): number
  close(): void
}

/** @internal */
export function redisConnection({ server, label }: RedisSettings): RedisConnection {
  if (!('callBuffer' in server)) return new OwnConnection(server, label)
  const link = RedisLink.borrow(server as RedisClient, label)
  let closed = false
  return {
    async use(signal, work) {
      if (closed) throw closedError(label)
      return abortable(signal, () => work(link))
    },
    bytesMoved: () => link.bytesMoved(),
    close() {
      closed = true
    },
  }
}

/** Connects on demand, and again after any failure. Keeps the process alive only while a call is waiting. */
class OwnConnection implements RedisConnection {
  #current?: RedisLink
  /** A link on which a call was aborted, and which has not answered since. It may be dead without knowing. */
  #suspect?: RedisLink
  /** The open links, and how many calls each has. One that is not current closes with its last call. */
  readonly #calls = new Map<RedisLink, number>()
  #keepAlive?: NodeJS.Timeout
  readonly #closing = new AbortController()

  constructor(
    private readonly address: RedisAddress,
    private readonly label: string,
  ) {}

  async use<T>(signal: AbortSignal | undefined, work: (link: RedisLink) => Promise<T>): Promise<T> {
    if (this.#closed) throw closedError(this.label)
    signal?.throwIfAborted()
    const link = this.#usableLink()
    this.#count(link, +1)
    try {
      // A cluster that is still connecting would not fail its commands on close.
      return await abortable(signal, () => abortable(this.#closing.signal, () => work(link)))
    } catch (error) {
      if (this.#closed) throw closedError(this.label)
      if (signal?.aborted) this.#doubt(link)
      throw error
    } finally {
      if (link.failed && link === this.#current) this.#current = undefined
      this.#count(link, -1)
    }
  }

  /** Counts the bytes of the oldest link in use, or calls on a dead one would wait for as long as its successor is busy. */
  bytesMoved(): number {
    // An idle link counts too, or its old bytes would look like an answer to the call that next uses it.
    return ([...this.#calls].find(([, calls]) => calls > 0)?.[0] ?? this.#current)?.bytesMoved() ?? 0
  }

  close(): void {
    this.#closing.abort()
    clearInterval(this.#keepAlive)
    for (const link of this.#calls.keys()) link.client.disconnect()
    this.#calls.clear()
  }

  get #closed(): boolean {
    return this.#closing.signal.aborted
  }

  #usableLink(): RedisLink {
    const link = this.#current
    if (link && !link.failed && !link.isEnded && link !== this.#suspect) return link
    this.#current = RedisLink.open(this.address, this.label)
    if (link) this.#count(link, 0)
    return this.#current
  }

  #doubt(link: RedisLink): void {
    if (link !== this.#current || link === this.#suspect) return
    // A socket that is still connecting would keep the process alive.
    if (link.isConnecting) {
      this.#current = undefined
      return
    }
    this.#suspect = link
    const trust = () => {
      if (this.#suspect === link) this.#suspect = undefined
    }
    // A failure marks the link itself.
    link.drain().then(trust, () => {})
  }

  #count(link: RedisLink, change: number): void {
    if (this.#closed) return
    const calls = (this.#calls.get(link) ?? 0) + change
    this.#calls.set(link, calls)
    if (calls === 0 && link !== this.#current) {
      this.#calls.delete(link)
      if (!link.isEnded) link.client.disconnect()
    }
    // One timer stands in for all the sockets, which in a cluster come and go.
    this.#keepAlive ??= setInterval(() => {}, DAY)
    if ([...this.#calls.values()].some(count => count > 0)) this.#keepAlive.ref()
    else this.#keepAlive.unref()
  }
}
