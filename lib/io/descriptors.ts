// The descriptor budget. It cannot deadlock because of one rule: whoever holds a descriptor waits only for file calls.
// Anyone who must wait for a user, a lock or a second descriptor marks theirs idle, and it is closed when others need it.
import { hasCode } from '../errors'
import { Fifo } from './fifo'
import { type Awaitable, io } from './io'
import { backoff, sleep } from './wait'

/** Half of the smallest `ulimit -n` met in practice, and more than the thread pool can keep busy. */
const BUDGET = 64
/** With none of ours to free, the shortage is someone else's: wait about five seconds for it to pass. */
const SHORTAGE_RETRIES = 40

let limit = BUDGET
let inUse = 0
const queue = new Fifo<() => void>()
const idle = new Set<() => void>()

/** Half the budget may stay idle: a file that is closed cannot be read on if it is deleted meanwhile. */
function closeOneIdle(): void {
  if (queue.length === 0 || idle.size <= limit / 2) return
  for (const close of idle) {
    idle.delete(close)
    return close()
  }
}

function take(): void | Promise<void> {
  if (inUse < limit) return void inUse++
  const turn = new Promise<void>(resolve => queue.push(resolve))
  closeOneIdle()
  return turn
}

export function releaseDescriptor(): void {
  if (inUse <= limit && queue.length > 0) return queue.shift()?.()
  inUse--
  if (queue.length > 0) return closeOneIdle()
  if (inUse === 0) limit = BUDGET
}

/** Runs a call that opens a descriptor, once there is room. On success the caller owes a `releaseDescriptor`. */
export async function acquireDescriptor<T>(open: () => Awaitable<T>): Promise<T> {
  for (let shortages = 0; ;) {
    const turn = take()
    if (turn) await turn
    try {
      return await open()
    } catch (error) {
      const outOfDescriptors = hasCode(error, 'EMFILE', 'ENFILE')
      const alone = inUse === 1
      if (outOfDescriptors) limit = Math.max(1, inUse - 1)
      releaseDescriptor()
      if (!outOfDescriptors || (alone && shortages === SHORTAGE_RETRIES)) throw error
      if (alone) await sleep(backoff(shortages++, 1, 200))
    }
  }
}

/** For calls such as `readdir` that open and close a descriptor by themselves. */
export async function withDescriptor<T>(call: () => Awaitable<T>): Promise<T> {
  const result = await acquireDescriptor(call)
  releaseDescriptor()
  return result
}

export function openFile(path: string, flags: number | string, mode = 0o666): Promise<number> {
  return acquireDescriptor(() => io.open(path, flags, mode))
}

export async function closeFile(fd: number, via = io): Promise<void> {
  try {
    await via.close(fd)
  } finally {
    releaseDescriptor()
  }
}

/** Runs `work`, which may make file calls and nothing else that waits, and closes the descriptor. */
export async function closing<T>(fd: number, work: (fd: number) => Awaitable<T>): Promise<T> {
  let result: T
  try {
    result = await work(fd)
  } catch (error) {
    // The first failure is the cause; one from `close` after it would only hide it.
    await closeFile(fd).catch(() => {})
    throw error
  }
  await closeFile(fd)
  return result
}

export async function withFile<T>(
  path: string,
  flags: number | string,
  work: (fd: number) => Awaitable<T>,
): Promise<T> {
  return closing(await openFile(path, flags), work)
}

/** Offers a descriptor back. `close` is called if it is needed, perhaps at once, and must release it. */
export function markIdle(close: () => void): void {
  idle.add(close)
  closeOneIdle()
}

export function markBusy(close: () => void): void {
  idle.delete(close)
}
