// Hashes large files on other cores. Node's streaming hashes run only on the thread that calls them.
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'

/** Past this many, the disk is the limit. */
const MAX_WORKERS = 4

// Source text, not a file, so that it still runs when an application has bundled this package.
const WORKER_SOURCE = `
const { parentPort } = require('node:worker_threads')
const { createHash } = require('node:crypto')
const { readSync } = require('node:fs')
const chunk = Buffer.allocUnsafeSlow(256 * 1024)
parentPort.on('message', ({ fd, algorithm }) => {
  try {
    const hasher = createHash(algorithm)
    for (let position = 0, count; (count = readSync(fd, chunk, 0, chunk.length, position)) > 0; position += count) {
      hasher.update(chunk.subarray(0, count))
    }
    parentPort.postMessage(hasher.digest('hex'))
  } catch {
    parentPort.postMessage(undefined)
  }
})`

export function hashingLanes(): number {
  return Math.min(availableParallelism(), MAX_WORKERS)
}

/** One thread. It only ever speeds things up: on any trouble it gives no answer, and the caller meets the cause itself. */
export class HashWorker {
  #worker: Worker | undefined
  #answer: (hex?: string) => void = () => {}

  constructor() {
    try {
      this.#worker = new Worker(WORKER_SOURCE, { eval: true, execArgv: [], env: {} })
    } catch {
      return
    }
    this.#worker.on('message', (hex?: string) => this.#answer(hex))
    this.#worker.on('error', () => {})
    this.#worker.on('exit', () => {
      this.#worker = undefined
      this.#answer()
    })
  }

  /** One call at a time. The descriptor is not touched after this resolves. */
  hash(fd: number, algorithm: string): Promise<string | undefined> {
    return new Promise(resolve => {
      this.#answer = resolve
      if (this.#worker) this.#worker.postMessage({ fd, algorithm })
      else resolve(undefined)
    })
  }

  async close(): Promise<void> {
    await this.#worker?.terminate()
  }
}
