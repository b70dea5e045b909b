import http from 'node:http'
import https from 'node:https'
import type * as Sdk from '@aws-sdk/client-s3'
import { abortable } from '../../../base/wait'
import { closedError, safeError } from '../failures'
import { s3Sdk } from '../lazy'
import type { S3StoreOptions } from './options'

/** @internal */
export type S3Work<T> = (client: Sdk.S3Client, sdk: typeof Sdk, call: { abortSignal?: AbortSignal }) => Promise<T>

/**
 * Loads the SDK and makes a client on first use, and keeps the SDK's errors from reaching the caller as they are.
 * @internal
 */
export class S3Connection {
  #loaded?: { sdk: typeof Sdk; client: Sdk.S3Client }
  #closed = false
  readonly #unfinished = new Set<Promise<unknown>>()
  readonly #options: S3StoreOptions

  constructor(
    readonly label: string,
    options: S3StoreOptions,
  ) {
    this.#options = options
  }

  /** A refusal by the server is EREMOTE, with the HTTP `status` and S3's name for it in `reason`. */
  async run<T>(signal: AbortSignal | undefined, work: S3Work<T>): Promise<T> {
    if (this.#closed) throw closedError(this.label)
    const { sdk, client } = (this.#loaded ??= this.#load())
    try {
      return await abortable(signal, () => work(client, sdk, { abortSignal: signal }))
    } catch (error) {
      signal?.throwIfAborted()
      throw this.#explain(error)
    }
  }

  /** `close` waits for `work`, which must be bounded in time and never reject. */
  finishBeforeClose(work: Promise<unknown>): void {
    this.#unfinished.add(work)
    void work.then(() => this.#unfinished.delete(work))
  }

  async close(): Promise<void> {
    await Promise.all(this.#unfinished)
    this.#closed = true
    if (!this.#options.client) this.#loaded?.client.destroy()
  }

  #explain(error: unknown): Error {
    const secrets = Object.values(this.#options.credentials ?? {}).filter(value => typeof value === 'string')
    const { $metadata, name, message } = error as Partial<Sdk.S3ServiceException>
    const status = $metadata?.httpStatusCode
    if (status === undefined) return safeError(error, this.label, secrets)
    // The answer to HEAD has no body, and the SDK fills the gap with "Unknown".
    const details = [name, message].filter(text => text && !/^Unknown(Error)?$/.test(text))
    return safeError([`status ${status}`, ...details].join(': '), this.label, secrets, { status, reason: name })
  }

  #load(): { sdk: typeof Sdk; client: Sdk.S3Client } {
    const sdk = s3Sdk()
    const { client, endpoint, region, credentials, forcePathStyle } = this.#options
    if (client) return { sdk, client: client as Sdk.S3Client }
    const config = {
      endpoint,
      region: region ?? (endpoint ? process.env.AWS_REGION || 'us-east-1' : undefined),
      // The SDK writes to the object that it is given.
      credentials: credentials && { ...credentials },
      forcePathStyle: forcePathStyle ?? endpoint !== undefined,
      maxAttempts: 1,
      // Many S3 servers refuse the SDK's default checksums, and every object is checked against its digest anyway.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      // Waiting for 100 Continue costs each part a round trip and a connection of its own.
      expectContinueHeader: false,
      // With the SDK's limit of 50 sockets, calls would queue behind streams that are being read slowly.
      requestHandler: {
        httpAgent: new http.Agent({ keepAlive: true }),
        httpsAgent: new https.Agent({ keepAlive: true }),
      },
    } as const
    return { sdk, client: new sdk.S3Client(config) }
  }
}
