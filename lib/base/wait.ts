// Timers and abort signals. The global timers and `node:timers` are avoided: a user's tests may replace them with fake
// timers, before or after this file has loaded, and a call that waited for one would never finish.
import { scheduler } from 'node:timers/promises'
import { MessageChannel } from 'node:worker_threads'

/** Resolves after a turn of the event loop. */
export const nextTurn = (): Promise<void> => scheduler.yield()

/** Calls back once the running code has returned. */
export const soon = (callback: () => unknown): void => void Promise.resolve().then(callback)

/** Calls back after `ms`, and returns what cancels that. It does not keep the process alive. */
export function later(ms: number, callback: () => unknown): () => void {
  const cell = new Int32Array(new SharedArrayBuffer(4))
  let isCancelled = false
  void Promise.resolve(Atomics.waitAsync(cell, 0, 0, Math.max(1, ms)).value).then(() => isCancelled || callback())
  return () => {
    isCancelled = true
    Atomics.notify(cell, 0)
  }
}

/** Rejects with the signal's reason as soon as it aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let cancel = (): void => {}
  return abortable(signal, () => new Promise<void>(resolve => (cancel = startTimer(ms, resolve)))).finally(() =>
    cancel(),
  )
}

/** Stops waiting for `work` when the signal aborts. Work that has started goes on, and its outcome is dropped. */
export function abortable<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  if (!signal) return work()
  let stopListening = (): void => {}
  return new Promise<T>((resolve, reject) => {
    stopListening = onAbort(signal, reject)
    if (!signal.aborted) work().then(resolve, reject)
  }).finally(stopListening)
}

interface AbortWatch {
  listeners: Set<(reason: unknown) => void>
  tell: () => void
}

const watches = new WeakMap<AbortSignal, AbortWatch>()

/**
 * Calls `listener` with the reason, at once if the signal has aborted, and returns what ends the watch.
 * A signal gets one real listener however many calls share it, so Node sees no leak to warn of. That goes with the last
 * watch, because Node keeps a combined signal alive for as long as it has a listener.
 */
export function onAbort(signal: AbortSignal | undefined, listener: (reason: unknown) => void): () => void {
  if (signal?.aborted) listener(signal.reason)
  if (!signal || signal.aborted) return () => {}
  const { listeners, tell } = watches.get(signal) ?? startWatch(signal)
  listeners.add(listener)
  return () => {
    if (!listeners.delete(listener) || listeners.size > 0) return
    watches.delete(signal)
    signal.removeEventListener('abort', tell)
  }
}

function startWatch(signal: AbortSignal): AbortWatch {
  const watch: AbortWatch = { listeners: new Set(), tell: () => watch.listeners.forEach(each => each(signal.reason)) }
  signal.addEventListener('abort', watch.tell, { once: true })
  watches.set(signal, watch)
  return watch
}

/** Also aborts with any of the signals, until `unlink`. `AbortSignal.any` would leave a trace in each for good. */
export class LinkedAbort extends AbortController {
  readonly #stops: (() => void)[]

  constructor(...signals: (AbortSignal | undefined)[]) {
    super()
    this.#stops = signals.map(signal => onAbort(signal, reason => this.abort(reason)))
  }

  unlink(): void {
    for (const stop of this.#stops) stop()
  }
}

const timers = new Set<() => void>()
/** A port with a listener keeps the process alive. Bun lets go of it once the other port is garbage, so both are held. */
let keepAlive: MessageChannel | undefined

/** Calls back after `ms`, and returns what cancels that. It keeps the process alive, which a hung loader may not. */
export function startTimer(ms: number, callback: () => unknown): () => void {
  if (!keepAlive) (keepAlive = new MessageChannel()).port1.on('message', () => {})
  const stop = (): void => {
    cancel()
    if (timers.delete(stop) && timers.size === 0) keepAlive?.port1.unref()
  }
  const cancel = later(ms, () => (stop(), callback()))
  timers.add(stop)
  keepAlive.port1.ref()
  return stop
}

/** Gives `work` a signal that aborts with the caller's, and with `reason()` after `ms`. */
export function withTimeout<T>(
  ms: number | undefined,
  signal: AbortSignal | undefined,
  reason: () => unknown,
  work: (signal: AbortSignal | undefined) => Promise<T>,
): Promise<T> {
  if (ms === undefined) return work(signal)
  const late = new LinkedAbort(signal)
  const stopTimer = startTimer(ms, () => late.abort(reason()))
  return work(late.signal).finally(() => (stopTimer(), late.unlink()))
}
