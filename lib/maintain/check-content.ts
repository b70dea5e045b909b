import { type Awaitable, after } from '../base/awaitable'
import { forEach } from '../base/concurrency'
import { type LongCallOptions, track } from '../base/progress'
import { MiB } from '../base/units'
import { onAbort } from '../base/wait'
import { isDamage, isIntact, openBlob } from '../content/read'
import { INLINE_BYTES } from '../files/io'
import { type Blob, digestOfBlob } from './survey/tables'
import { HashWorker, hashingLanes } from './hash-pool'

/** Starting a thread costs about as much as hashing half of this. */
const WORTH_THREADS = 64 * MiB

const totalSize = (blobs: Blob[]): number => blobs.reduce((total, blob) => total + blob.size, 0)

/** True only if the worker found it sound. Anything else is for this thread to judge. */
async function passesOn(worker: HashWorker, root: string, blob: Blob): Promise<boolean> {
  const digest = digestOfBlob(blob)
  try {
    const { file } = await openBlob(root, [digest], 'inspect')
    return !file || (await file.use(fd => worker.hash(fd, digest.algorithm)).finally(() => file.close())) === digest.hex
  } catch (error) {
    if (isDamage(error)) return false
    throw error
  }
}

/** Hashes the blobs and sets their `state`. */
export async function checkContent(
  root: string,
  blobs: Blob[],
  concurrency: number,
  options: LongCallOptions,
): Promise<void> {
  const { signal } = options
  const advance = track(options, 'checking content', 'bytes', totalSize(blobs))
  const check = (blob: Blob, worker?: HashWorker): Awaitable<void> => {
    return after(
      after(worker && passesOn(worker, root, blob), passed => passed || isIntact(root, digestOfBlob(blob), signal)),
      sound => {
        blob.state = sound ? 'sound' : 'corrupt'
        advance(blob.size)
      },
    )
  }
  // Largest first, so that the threads finish together.
  const large = blobs.filter(blob => blob.size > INLINE_BYTES).sort((a, b) => b.size - a.size)
  const lanes = Math.min(concurrency, hashingLanes(), large.length)
  if (lanes < 2 || totalSize(large) < WORTH_THREADS) return forEach(blobs, concurrency, blob => check(blob))

  const workers = Array.from({ length: lanes }, () => new HashWorker())
  const closeWorkers = (): Promise<unknown> => Promise.all(workers.map(worker => worker.close()))
  const stopWatching = onAbort(signal, () => void closeWorkers())
  const idle = [...workers]
  try {
    await forEach(
      blobs.filter(blob => blob.size <= INLINE_BYTES),
      concurrency,
      blob => check(blob),
    )
    await forEach(large, lanes, async blob => {
      const worker = idle.pop() as HashWorker
      await check(blob, worker)
      idle.push(worker)
    })
  } finally {
    stopWatching()
    await closeWorkers()
  }
}
