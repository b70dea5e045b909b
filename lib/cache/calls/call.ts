// The wrapper that every call of a Cache goes through. It applies the call's row of the table, in this order:
// check the arguments, take the turns on the keys, count the call as under way, wait, do the work, and end.
// Many thousands of small gets and puts may wait in it, so it keeps each call small: it has no async function, binds
// methods in place of closures, and makes its arrays at their final size.
import { FILE_CONCURRENCY, forEach } from '../../base/concurrency'
import { badOption, describe } from '../../base/errors'
import { globTest } from '../../base/glob'
import { NO_OPTIONS } from '../../base/options'
import { type Cohort, UnderWay } from '../../base/under-way'
import { abortable } from '../../base/wait'
import { type CallName, type CallRules, CALLS, type TurnKind } from '../../call-table'
import { runCallback, waitingFor } from '../../core/locks/callbacks'
import { isHashUrl, isUrlRecord, keyOfUrl, parseHashUrl, urlKeyOf } from '../../folders/trees/hash-url'
import type { IndexRecord } from '../../format/record'
import type { Keyspace } from '../keyspace'
import type { SharedState } from '../shared-state'
import type { Conditions, KeyFilter, ReadOptions } from '../types'
import { findForUrl } from '../values/lookup'
import { Turn } from './key-order'
import { isLogging, logged } from './log'
import { checkOptions, copyOptions, usesGivenOptions } from './options'

type Keys = string | readonly string[] | undefined

function storedKeys(keyspace: Keyspace, form: CallRules['keys'], keys: Keys): string[] {
  if (!form) return []
  if (form === 'list') {
    if (!Array.isArray(keys)) throw badOption('keys', 'a list', keys)
    return [...(keys as string[])].map(key => keyspace.fullKey(key))
  }
  const key = keys as string
  if (form === 'ownKey') return [keyspace.prefix + key]
  const isUrl = form === 'url' || (form === 'keyOrUrl' && isHashUrl(key))
  return [keyspace.fullKey(isUrl ? keyOfUrl(parseHashUrl(key)) : key)]
}

const isLabelledUrl = (key: string): boolean => (urlKeyOf(key) ?? key) !== key

/** A put with a condition depends on the value that is there, so it does not simply replace it. */
export const turnOfPut = ({ ifAbsent, ifPresent }: Conditions): TurnKind =>
  ifAbsent ? 'amend' : ifPresent ? 'overwrite' : 'replace'

/** One call, from its checks to its end. */
export class Call<Options extends object = object> {
  readonly shared: SharedState
  readonly rules: CallRules
  /** Never `undefined`. Mostly a copy, since a caller may use one object for many calls. */
  options: Options & ReadOptions
  /** As they are stored, in the order given. Once the work runs, a URL that `store` gave is its entry's key. */
  readonly keys: string[]
  /** One for each distinct key, and then those from `takeTurn`. All are released when the call ends. */
  turns: Turn[] = []
  /** A stored URL whose entry fails this stays an ordinary key, under which a program keeps what it derives. */
  takesUrl: ((entry: IndexRecord) => Promise<boolean>) | undefined
  #isUserPaced: boolean
  #queue: SharedState['queues']['reads'] | undefined
  #onEnd: (() => void)[] | undefined
  #flushed: Cohort | undefined
  #lockId: string | undefined

  constructor(
    readonly keyspace: Keyspace,
    readonly name: CallName,
    keys: Keys,
    options: Options | undefined,
  ) {
    this.shared = keyspace.shared
    const rules = (this.rules = CALLS[name] as CallRules)
    this.options = checkOptions(name, this.shared.warned, options)
    keyspace.assertOpen()
    this.keys = storedKeys(keyspace, rules.keys, keys)
    this.#isUserPaced = rules.isUserPaced ?? false
    this.#queue = rules.queue && this.shared.queues[rules.queue]
  }

  /** For a call with one key. */
  get key(): string {
    return this.keys[0]
  }

  /** Names the call's lock to the deadlock detector. */
  get ownLockId(): string {
    return (this.#lockId ??= `${this.name}\0${this.shared.realRoot}\0${this.key}`)
  }

  /** Whether the work may start later than the call, so that it needs a copy of what the caller can still change. */
  get mayWait(): boolean {
    if (this.rules.scope) return !this.shared.order.isIdle
    return Boolean(this.#queue?.isFull) || this.keys.some(key => this.shared.order.isBusy(key) || isLabelledUrl(key))
  }

  /**
   * Says, before the turns are taken, that this call will wait for the user's stream or code. That may itself be
   * waiting for another call, so this one takes no room in a queue.
   */
  dependsOnUser(): void {
    this.#isUserPaced = true
    this.#queue = undefined
  }

  /** For work that learns its keys late, or that ends with each at its own time. It must await `turn.ready`. */
  takeTurn(key: string, kind: TurnKind): Turn {
    const turn = this.shared.order.take(key, kind, this.#isUserPaced)
    this.turns.push(turn)
    return turn
  }

  /** Resolves when all the turns have come; `undefined` if they have already. */
  turnsReady(): Promise<unknown> | undefined {
    const { turns } = this
    if (!turns.some(turn => turn.ready)) return undefined
    if (turns.length === 1 && !this.options.signal) return turns[0].ready
    return abortable(this.options.signal, () => Promise.all(turns.map(turn => turn.ready)))
  }

  /** Never rejects, and so leaves the call's failure for its caller to handle. */
  ended(): Promise<void> {
    return new Promise(resolve => (this.#onEnd ??= []).push(resolve))
  }

  /** For `runCall` only. */
  start<T>(work: () => Promise<T>): Promise<T> {
    const { rules, shared, keys } = this
    if (rules.effect !== 'reads' && !rules.startsReadOnly) shared.assertWritable()
    if (this.options !== NO_OPTIONS && (!usesGivenOptions(rules) || this.mayWait))
      this.options = copyOptions(rules, this.options)
    if (rules.turn) {
      const kind =
        rules.turn === 'replace' && rules.effect === 'writes' ? turnOfPut(this.options as Conditions) : rules.turn
      const distinct = keys.length > 1 ? [...new Set(keys)] : keys
      this.turns = distinct.map(key => shared.order.take(key, kind, this.#isUserPaced))
      if (keys.some(isLabelledUrl)) work = this.#followUrls(distinct, kind, work)
    }
    if (rules.scope) work = this.#takeScope(work)
    if (rules.runsCallback) work = (runCallback<T>).bind(undefined, this, work)
    // An update that waits behind a write is flushed with it.
    const isFirst = rules.turn !== undefined && !this.turns.some(turn => turn.ready)
    if (rules.awaitedBy === 'flush' || (rules.turn === 'amend' && !isFirst)) {
      this.#flushed = (isFirst ? shared.unflushed : shared.queued.all).begin()
      if (!isFirst) shared.queued.each.add(this)
    }
    this.keyspace.onCallStart()
    const running = rules.detectsDeadlock
      ? waitingFor(this.ownLockId, describe(this.key.slice(this.keyspace.prefix.length)), () => this.#inTurn(work))
      : this.#inTurn(work)
    return running.then((this.#succeed<T>).bind(this), this.#fail.bind(this))
  }

  /** Only the disk can tell whether a labelled URL is a key itself, so the call takes a turn on the URL's entry too. */
  #followUrls<T>(distinct: string[], kind: TurnKind, work: () => Promise<T>): () => Promise<T> {
    const turnOf = new Map(distinct.map((key, at) => [key, this.turns[at]]))
    // An `amend` supersedes no earlier write, which is right for a key that the call may leave alone.
    for (const key of distinct.flatMap(key => urlKeyOf(key) ?? []))
      if (!turnOf.has(key)) turnOf.set(key, this.takeTurn(key, kind === 'read' || kind === 'load' ? kind : 'amend'))
    return async () => {
      await forEach([...this.keys], FILE_CONCURRENCY, async (key, at) => {
        const found = await findForUrl(this.shared, key, this.options.signal)
        if (found && isUrlRecord(found) && (await this.takesUrl?.(found)) !== false) this.keys[at] = found.fields.key
        // A remote that did not answer, or may not be read, can have either key.
        else if (!found && this.rules.effect === 'deletes') this.keys.push(urlKeyOf(key) ?? key)
      })
      this.turns = [...new Set([...this.keys.map(key => turnOf.get(key) as Turn), ...this.turns])]
      return work()
    }
  }

  /** Takes the turns of a call that names no keys. */
  #takeScope<T>(work: () => Promise<T>): () => Promise<T> {
    const { order } = this.shared
    const { prefix, glob, where }: KeyFilter = this.rules.options.includes('prefix') ? (this.options as KeyFilter) : {}
    // The work refuses a filter of the wrong type.
    const start = this.keyspace.prefix + (typeof prefix === 'string' ? prefix : '')
    const matchesGlob = typeof glob === 'string' && glob !== '' ? globTest(glob) : undefined
    const covers = (key: string): boolean =>
      key.startsWith(start) && matchesGlob?.(key.slice(this.keyspace.prefix.length)) !== false
    const clears = this.rules.scope === 'clears'
    // Whether `where` would match a value that is still on its way is not known, so that write is kept.
    const kind = !clears ? 'load' : where === undefined ? 'replace' : 'amend'
    const onKeys = this.rules.scope === 'adds' ? [] : order.takeBusy(covers, kind)
    this.turns = [...onKeys, clears ? order.takeClear(covers) : order.takeScan()]
    return clears ? () => Turn.commitAll(onKeys, work) : work
  }

  #succeed<T>(result: T): T {
    this.#end()
    return result
  }

  #fail(error: unknown): never {
    this.#end()
    throw error
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const ready = this.turnsReady()
    return ready ? ready.then((this.#inQueue<T>).bind(this, work)) : this.#inQueue(work)
  }

  #inQueue<T>(work: () => Promise<T>): Promise<T> {
    return this.#queue ? this.#queue.run(work, this.options.signal) : work()
  }

  /** Every call that passed its checks ends here. */
  #end(): void {
    for (const turn of this.turns) turn.release()
    if (this.#flushed) UnderWay.end(this.#flushed)
    if (this.shared.queued.each.size > 0) this.shared.queued.each.delete(this)
    this.keyspace.onCallEnd()
    this.#onEnd?.forEach(resolve => resolve())
  }
}

function attempt<T, Options extends object, Checked>(
  work: (call: Call<Options>, checked: Checked) => Promise<T>,
  call: Call<Options>,
  checked: Checked,
): Promise<T> {
  try {
    return work(call, checked)
  } catch (error) {
    return Promise.reject(error)
  }
}

/**
 * Makes one call of a Cache. It rejects, and never throws.
 *
 * `check` runs at once. It refuses bad arguments, and copies what the caller could change while the call waits.
 * `work` runs when the call's turn has come, which is also at once if nothing is ahead of it.
 */
export function runCall<T, Options extends object = object, Checked = undefined>(
  keyspace: Keyspace,
  name: CallName,
  keys: Keys,
  options: Options | undefined,
  work: (call: Call<Options>, checked: Checked) => Promise<T>,
  check?: (call: Call<Options>) => Checked,
): Promise<T> {
  const { scratch } = keyspace.shared
  if (!scratch && !isLogging) return startCall(keyspace, name, keys, options, work, check)
  const start = (startCall<T, Options, Checked>).bind(undefined, keyspace, name, keys, options, work, check)
  const run = isLogging ? (logged<T>).bind(undefined, keyspace, name, keys, start) : start
  return scratch ? scratch.run(keyspace, name === 'use', run) : run()
}

function startCall<T, Options extends object = object, Checked = undefined>(
  keyspace: Keyspace,
  name: CallName,
  keys: Keys,
  options: Options | undefined,
  work: (call: Call<Options>, checked: Checked) => Promise<T>,
  check?: (call: Call<Options>) => Checked,
): Promise<T> {
  try {
    const call = new Call(keyspace, name, keys, options)
    return call.start((attempt<T, Options, Checked>).bind(undefined, work, call, check?.(call) as Checked))
  } catch (error) {
    return Promise.reject(error)
  }
}
