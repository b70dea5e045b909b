// The one runner for bulk jobs. It runs each batch on a worker thread where one is free, and otherwise inline.
import { statSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { performance } from 'node:perf_hooks'

import { mapAll } from '../../base/concurrency'
import { orUndefined } from '../../base/errors'
import { KiB, MINUTE, SECOND } from '../../base/units'
import { later } from '../../base/wait'
import { isIntercepted } from '../io'
import { WORKER_SOURCE } from './source'
import { type Answer, type Job, WorkerThread } from './thread'

/** Past this many threads, the disk is the limit. */
const MAX_THREADS = 4
const THREADS = Math.min(availableParallelism(), MAX_THREADS)
/** A worker takes 30 to 70 ms to start, and compiles the code again. For less work than this, it makes a job slower. */
const WORTH_HELP_MS = 300
/** Work in the background comes again and again, and its worker stays for the next time. */
const WORTH_BACKGROUND_MS = 50
/** For more work than this, it pays to give every core a worker, and leave the event loop free. */
const WORTH_ALL_CORES_MS = 1500
/** A worker that has a second batch waiting need not pause between two. */
const BATCHES_PER_WORKER = 2
const INLINE_BESIDE_WORKERS = 2
/** An idle worker holds about 15 MiB. A cache that is full needs it again sooner than this. */
const IDLE_MS = 5 * SECOND
const RETRY_START_MS = MINUTE

/** Batches that a caller should keep under way, so that no thread waits for its next. */
export const BATCHES_UNDER_WAY = THREADS * BATCHES_PER_WORKER + INLINE_BESIDE_WORKERS

export interface Placement {
  signal?: AbortSignal
  /** Leave this thread, and one core, to the program's own calls. */
  background?: boolean
  /** The batch takes so long that none should queue behind it. */
  long?: boolean
  /** About how long the batch takes, if that is less than a whole batch. More such jobs may then queue on one worker. */
  ms?: number
}

interface Task extends Placement {
  start(worker?: WorkerThread): void
}

let workers: WorkerThread[] = []
let failedAt = -Infinity
let runningInline = 0
let cancelIdleEnd: (() => void) | undefined
const waiting: Task[] = []

/** A worker sees the real disk with all permissions, so none is used under a mocked `fs` or Node's permission model. */
function mayUseWorkers(): boolean {
  if (WORKER_SOURCE === '' || isIntercepted() || process.permission) return false
  return orUndefined(() => statSync(process.execPath).size > 0) ?? false
}

function freeWorker({ long }: Placement): WorkerThread | undefined {
  const [least] = workers.filter(({ isReady }) => isReady).sort((a, b) => a.load - b.load)
  return least?.load < (long ? 1 : BATCHES_PER_WORKER) ? least : undefined
}

function mayRunInline({ background, long }: Placement): boolean {
  if (workers.length === 0) return true
  if (background || (long ? workers : workers.filter(({ isReady }) => isReady)).length >= THREADS) return false
  return runningInline < (long ? 1 : INLINE_BESIDE_WORKERS)
}

function dispatch(): void {
  if (workers.some(({ hasEnded }) => hasEnded)) failedAt = performance.now()
  workers = workers.filter(({ hasEnded }) => !hasEnded)
  for (let at = 0; at < waiting.length;) {
    const worker = freeWorker(waiting[at])
    if (worker || mayRunInline(waiting[at])) waiting.splice(at, 1)[0].start(worker)
    // Nothing has room for a short batch, so neither for any other.
    else if (!waiting[at].long && !waiting[at].background) break
    else at++
  }
  for (const worker of workers) worker.keepAlive(worker.load > 0 || waiting.length > 0)
  cancelIdleEnd?.()
  const isIdle = workers.length > 0 && waiting.length === 0 && !workersAreBusy()
  cancelIdleEnd = isIdle ? later(IDLE_MS, endIdleWorkers) : undefined
}

function endIdleWorkers(): void {
  if (waiting.length === 0 && !workersAreBusy()) for (const worker of workers.splice(0)) worker.end()
}

/** Says that work of about this many milliseconds is coming, and so starts the workers that it will pay for. */
export function expectWork(ms: number, { background }: Placement = {}): void {
  const helpers = background ? Math.max(1, THREADS - 1) : THREADS - 1
  const wanted =
    ms < (background ? WORTH_BACKGROUND_MS : WORTH_HELP_MS)
      ? 0
      : ms < WORTH_ALL_CORES_MS || background || THREADS === 1
        ? helpers
        : THREADS
  if (workers.length >= wanted || performance.now() - failedAt < RETRY_START_MS || !mayUseWorkers()) return
  try {
    while (workers.length < wanted) workers.push(new WorkerThread(dispatch))
  } catch {
    failedAt = performance.now()
  }
  dispatch()
}

/** For single calls that keep this thread busy: starts a worker for each of the other cores. */
export function expectHelp(): void {
  expectWork(WORTH_HELP_MS)
}

export const workersAreBusy = (): boolean => workers.some(({ load }) => load > 0)

/** Whether a batch with `background` would have a worker at once. */
export function hasFreeWorker(): boolean {
  return waiting.length === 0 && freeWorker({}) !== undefined
}

/** Runs one batch. It settles only when the batch has stopped, so the caller can clean up behind it. */
export async function runJob<Input, Output>(
  job: Job<Input, Output>,
  input: Input,
  placement: Placement = {},
): Promise<Output> {
  const { signal, background, long, ms = BATCH_MS } = placement
  signal?.throwIfAborted()
  if (workers.length === 0 || !mayUseWorkers()) return job.run(input, signal)
  let isInline = false
  const answer = await new Promise<Answer>(resolve => {
    const start = (worker?: WorkerThread): void => {
      isInline = !worker
      if (isInline) runningInline++
      resolve(worker?.run(job.name, input, signal, Math.min(ms / BATCH_MS, 1)))
    }
    waiting.push({ background, long, start })
    dispatch()
  })
  try {
    signal?.throwIfAborted()
    if (answer) return answer.output as Output
    if (!isInline) await job.undo?.(input)
    return await job.run(input, signal)
  } finally {
    if (isInline) runningInline--
    if (isInline) dispatch()
  }
}

/** The work of the `runWhole` calls under way, and of those that have followed one another since none was. */
const streak = { running: 0, ms: 0, endedAt: -Infinity }

/** Runs all of a call's work as one batch. Many small calls start workers as one large call would. */
export async function runWhole<Input, Output>(
  job: Job<Input, Output>,
  input: Input,
  ms: number,
  signal?: AbortSignal,
): Promise<Output> {
  if (streak.running++ === 0 && performance.now() - streak.endedAt > IDLE_MS) streak.ms = 0
  streak.ms += ms
  // A lone small call would only wait for the worker that it starts.
  if (streak.running > 1 && streak.ms >= WORTH_BACKGROUND_MS) expectHelp()
  else expectWork(ms)
  try {
    return await runJob(job, input, { signal, ms, long: ms > 10 * BATCH_MS })
  } finally {
    streak.running--
    streak.endedAt = performance.now()
  }
}

/** The time to open, read or write, and close a file, and to hash its bytes, on one core. */
const MS_PER_FILE = 0.1
const BYTES_PER_MS = 500 * KiB
const BATCH_MS = 8

export const msFor = (files: number, bytes: number): number => files * MS_PER_FILE + bytes / BYTES_PER_MS

export function msForFiles(files: readonly { size: number }[]): number {
  const bytes = files.reduce((total, { size }) => total + size, 0)
  return files.length < 2 ? 0 : msFor(files.length, bytes)
}

/** Runs a job on each of these files, in batches that take about equally long. The results are in the files' order. */
export async function runOnFiles<Context, File extends { size: number }, Result>(
  job: Job<Context & { files: File[] }, Result[]>,
  context: Context,
  files: readonly File[],
  { signal }: Placement,
  onBytes?: (bytes: number) => void,
): Promise<Result[]> {
  const batches: { files: File[]; ms: number; size: number }[] = []
  for (const file of files) {
    if (batches.length === 0 || batches[batches.length - 1].ms >= BATCH_MS) batches.push({ files: [], ms: 0, size: 0 })
    const batch = batches[batches.length - 1]
    batch.files.push(file)
    batch.ms += msFor(1, file.size)
    batch.size += file.size
  }
  expectWork(msForFiles(files))
  const results = await mapAll(batches, BATCHES_UNDER_WAY, async batch => {
    const done = await runJob(job, { ...context, files: batch.files }, { signal, long: batch.ms > 10 * BATCH_MS })
    onBytes?.(batch.size)
    return done
  })
  return results.flat() as Result[]
}
