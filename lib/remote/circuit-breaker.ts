// Decides how long a failing call keeps trying, and pauses the calls to a remote while it is down, so that each call
// need not find that out again.
import { performance } from 'node:perf_hooks'
import { codedError, hasCode, messageOf } from '../base/errors'
import { MINUTE, SECOND } from '../base/units'
import { abortable, LinkedAbort, sleep } from '../base/wait'
import { failureOf, isTransient, isUnreachable } from '../net/failures'
import { MAX_RETRY_AFTER_MS, retryAfterOf, retrying, withDeadline } from '../net/retry'
import type { RemoteSettings } from './options'
import type { StallDetector } from './stall-detector'

const FAILURES_TO_PAUSE = 3
/** Failures that may be about one object say nothing of the remote until this many objects in a row have failed. */
const OBJECTS_TO_DOUBT = 3
/** The pause doubles while the remote stays down. Uploads wait out one of this length. */
const FIRST_PAUSE_MS = 2 * SECOND
const MAX_PAUSE_MS = 60 * SECOND
/** After one upload has waited for a failure in vain, others do not for this long, or each in a queue would in turn. */
const GIVEN_UP_MS = MINUTE
/** A caller waits for a probe for a quarter of the timeout, within these bounds. A working remote answers in that time. */
const PROBE_WAIT_MS = { least: 50, most: SECOND / 2 }

type Attempts<T> = (signal: AbortSignal) => Promise<T>

export class CircuitBreaker {
  /** When an upload last failed for a passing cause, or a pause began. */
  failedAt = -1
  /** Attempts in a row that failed with a transient error. */
  #failures = 0
  /** The objects whose calls have failed since the remote last answered. */
  readonly #failedObjects = new Set<string | symbol>()
  #answers = 0
  /** Pauses in a row. */
  #pauses = 0
  #firstPauseAt = 0
  #until = 0
  #uploadsWait = false
  /** The remote answers, and only its writes fail. */
  #allowsReads = false
  /** When an upload last waited in vain, by the length of that wait. */
  readonly #gaveUpAt = new Map<number, number>()
  #cause: unknown
  /** The call that is finding out, for all, whether the remote is back. */
  #trial: Promise<unknown> | undefined
  /** The remote has let a call time out, and has not answered since. Only probes are sent to it, in the background. */
  #hangs = false
  /** Ends the reads that are under way when the remote is found to hang. */
  #reads = new AbortController()
  #probedAt = -Infinity
  #probing: Promise<boolean> | undefined

  constructor(
    private readonly label: string,
    private readonly settings: Pick<RemoteSettings, 'timeout' | 'retries' | 'outlastsFailures'>,
    private readonly stalls: StallDetector,
  ) {}

  get isPaused(): boolean {
    return this.#pauses > 0
  }

  /** The last failure, if the remote is paused or has failed several attempts in a row. */
  get trouble(): unknown {
    return this.isPaused || this.#failures >= FAILURES_TO_PAUSE ? this.#cause : undefined
  }

  /** Runs a call with all its attempts. Fails with EREMOTEPAUSED if it may not run. */
  async run<T>(attempt: Attempts<T>, isUpload: boolean, signal: AbortSignal, name?: string): Promise<T> {
    if (this.#hangs) await this.#probeIfDue(signal)
    const applies = (): boolean => this.#pauses > 0 && (isUpload || !this.#allowsReads)
    while (applies() && (this.#hangs || this.#trial || performance.now() < this.#until)) {
      if (!isUpload || !this.#uploadsWait) {
        const message = `${this.label} is paused after repeated failures: ${messageOf(this.#cause)}`
        throw codedError('EREMOTEPAUSED', message, { cause: this.#cause })
      }
      await abortable(signal, () => this.#trial ?? sleep(this.#until - performance.now(), signal))
    }
    const isTrial = applies()
    const retries = isTrial ? 0 : this.settings.retries
    const answersBefore = this.#answers
    const isDown = async (error: unknown): Promise<boolean> => {
      if (!this.#mayBeOneObject(error, isUpload))
        return isTrial || this.#failures >= FAILURES_TO_PAUSE || retryAfterOf(error) > 0
      if (this.#answers === answersBefore) this.#failedObjects.add(name ?? Symbol())
      if (!isTrial && (this.#pauses > 0 || this.#failedObjects.size < OBJECTS_TO_DOUBT)) return false
      const isUp = await abortable(signal, () => this.stalls.servesOtherNames())
      if (isUp) this.#noteUp(isUpload)
      return !isUp
    }
    const running = this.#retry(attempt, retries, isUpload, signal).catch(async (error: unknown) => {
      if (signal.aborted || this.#hangs) throw error
      if (isTransient(error) && (await isDown(error)) && (isTrial || this.#pauses === 0))
        this.#startPause(error, isUpload)
      throw error
    })
    if (isTrial) this.#trial = Promise.allSettled([running]).then(() => (this.#trial = undefined))
    return running
  }

  /** Ends a pause if the remote answers a probe, unless it has asked for the pause. Gives the cause of one that goes on. */
  async recheck(): Promise<unknown> {
    if (this.#pauses > 0 && (retryAfterOf(this.#cause) === 0 || performance.now() >= this.#until)) await this.#probe()
    return this.#pauses > 0 ? this.#cause : undefined
  }

  /** One probe follows another while calls keep coming. A call waits for one only after a time without any. */
  async #probeIfDue(signal: AbortSignal): Promise<void> {
    const timeouts = (performance.now() - this.#probedAt) / this.settings.timeout
    const probing = timeouts > 1 && this.#probe()
    if (probing && timeouts > 2) await abortable(signal, () => probing)
  }

  /** Whether the remote answers a probe soon, even with an error. A late answer still ends a pause. */
  #probe(): Promise<boolean> {
    const ask = async (): Promise<boolean> => {
      this.#probedAt = performance.now()
      const failed = await this.stalls.probe()
      if (hasCode(failed?.error, 'ETIMEDOUT')) return false
      this.#hangs = false
      if (this.#pauses > 0 && !(failed && isTransient(failed.error))) this.#noteUp(true)
      return true
    }
    const timeout = Math.min(Math.max(this.settings.timeout / 4, PROBE_WAIT_MS.least), PROBE_WAIT_MS.most)
    return (this.#probing ??= withDeadline({ timeout, what: this.label }, ask)
      .catch(() => false)
      .finally(() => (this.#probing = undefined)))
  }

  /** After a timeout, a retry is worth another only if the remote still answers. */
  async #checkForHang(error: unknown): Promise<void> {
    if (this.#hangs || this.stalls.isMoving || (await this.#probe()) || this.#hangs) return
    this.#startPause(error, false)
    this.#hangs = true
    this.#uploadsWait = false
    this.#reads.abort(error)
    this.#reads = new AbortController()
  }

  #retry<T>(attempt: Attempts<T>, retries: number, isUpload: boolean, signal: AbortSignal): Promise<T> {
    let failedAt: number | undefined
    const counted = async (): Promise<T> => {
      const ended = new LinkedAbort(signal, isUpload ? undefined : this.#reads.signal)
      try {
        const result = await attempt(ended.signal)
        this.#noteUp(isUpload)
        return result
      } catch (error) {
        if (signal.aborted) throw error
        if (isTransient(error)) this.#failures++
        else this.#noteUp(isUpload)
        if (isUpload && isTransient(error)) [this.failedAt, this.#cause] = [performance.now(), error]
        if (hasCode(error, 'ETIMEDOUT')) await abortable(signal, () => this.#checkForHang(error))
        throw error
      } finally {
        ended.unlink()
      }
    }
    const when = (error: unknown): boolean => {
      if (!isTransient(error) || this.#hangs) return false
      // A read does better to miss than to wait long.
      if (!isUpload) return retries-- > 0 && retryAfterOf(error) <= this.settings.timeout
      const [now, patience] = [performance.now(), this.#patienceFor(error)]
      failedAt ??= now
      if (retries-- > 0 || now - failedAt < patience) return true
      if (patience > 0) this.#gaveUpAt.set(patience, now)
      return false
    }
    return retrying(counted, { retries: Infinity, signal, when })
  }

  /** The milliseconds for which uploads keep trying after this error, whatever the number of attempts. */
  #patienceFor(error: unknown): number {
    const { lasts = 0, ifWasUp } = failureOf(error)
    const hasGivenUp = performance.now() - (this.#gaveUpAt.get(lasts) ?? -Infinity) < GIVEN_UP_MS
    return !this.settings.outlastsFailures || hasGivenUp || (ifWasUp && this.#answers === 0) ? 0 : lasts
  }

  /** A success, or an error that a retry would not mend, shows that the remote is up. */
  #noteUp(isUpload: boolean): void {
    this.#answers++
    this.#hangs = false
    this.#failedObjects.clear()
    if (isUpload || !this.#allowsReads || this.#pauses === 0) this.#failures = this.#pauses = 0
  }

  /** A read from a remote that has worked gets the benefit of the doubt, unless that would cost more timeouts. */
  #mayBeOneObject(error: unknown, isUpload: boolean): boolean {
    if (retryAfterOf(error) > 0) return false
    if (failureOf(error).kind === 'object') return true
    return this.#answers > 0 && !isUpload && (!isUnreachable(error) || hasCode(error, 'ECONNRESET'))
  }

  #startPause(error: unknown, isUpload: boolean): void {
    const now = (this.failedAt = performance.now())
    if (this.#pauses === 0) this.#firstPauseAt = now
    // Pauses stay short for as long as a failover may take, so that uploads wait them out.
    if (now - this.#firstPauseAt < this.#patienceFor(error)) this.#pauses = 0
    // After a timeout the pause is several timeouts long, or a frozen server would still take most of the time.
    const first = Math.max(FIRST_PAUSE_MS, hasCode(error, 'ETIMEDOUT') ? 4 * this.settings.timeout : 0)
    const length = Math.min(first * 2 ** this.#pauses++, Math.max(first, MAX_PAUSE_MS))
    this.#until = now + Math.max(length, Math.min(retryAfterOf(error), MAX_RETRY_AFTER_MS))
    this.#uploadsWait = length === FIRST_PAUSE_MS
    this.#allowsReads = isUpload && !isUnreachable(error)
    this.#cause = error
  }
}
