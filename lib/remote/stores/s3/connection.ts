import { hash } from 'node:crypto'
import type * as Sdk from '@aws-sdk/client-s3'
import { hasCode, messageOf } from '../../../base/errors'
import { MINUTE } from '../../../base/units'
import { abortable } from '../../../base/wait'
import { Agents } from '../../../net/agents'
import { statusOf } from '../../../net/failures'
import { retryAfterIn } from '../../../net/retry'
import { closedError, safeError } from '../failures'
import { s3Sdk } from '../lazy'
import { classifyRefusal } from './failures'
import type { S3StoreOptions } from './options'

/** Any command of the SDK, by what it answers. */
type S3Command<Output> = { resolveMiddleware(...args: never[]): (args: never) => Promise<{ output: Output }> }

const DEFAULT_REGION = 'us-east-1'
/** A region, credentials, a style of address, and the clock. */
const MOST_CORRECTIONS = 5
/** The SDK sets its clock by a server's that is this far off. S3 refuses signatures from 15 minutes. */
const CLOCK_SKEW = 5 * MINUTE

/** What a failure has taught us of the bucket. */
interface Learnt {
  region?: string
  forcePathStyle?: boolean
  isAnonymous?: boolean
}

type Refusal = Partial<Sdk.S3ServiceException> & { Region?: string }

export const contentMd5 = (body: string | Buffer): string => hash('md5', body, 'base64')

/** The answer to HEAD has no error code, so only its date shows that the clock may be why it was refused. */
function mayBeClockSkew({ $metadata, $response }: Refusal): boolean {
  const skew = Math.abs(Date.parse($response?.headers.date ?? '') - Date.now())
  return [400, 403].includes($metadata?.httpStatusCode ?? 0) && skew >= CLOCK_SKEW
}

function endpointFromEnvironment(): string | undefined {
  const { AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL, AWS_IGNORE_CONFIGURED_ENDPOINT_URLS } = process.env
  return AWS_IGNORE_CONFIGURED_ENDPOINT_URLS === 'true'
    ? undefined
    : AWS_ENDPOINT_URL_S3 || AWS_ENDPOINT_URL || undefined
}

/**
 * Loads the SDK and makes a client on first use, and keeps the SDK's errors from reaching the caller as they are.
 * @internal
 */
export class S3Connection {
  #client?: Sdk.S3Client
  #learnt: Learnt = {}
  readonly #agents: Agents
  #closed = false
  #needsMd5 = false
  readonly #unfinished = new Set<Promise<unknown>>()
  readonly #options: S3StoreOptions

  constructor(
    readonly label: string,
    options: S3StoreOptions,
  ) {
    this.#options = options
    this.#agents = new Agents({ keepAlive: true }, options.proxy)
  }

  /** A refusal by the server is EREMOTE, with the HTTP `status` and S3's name for it in `reason`. */
  async send<T>(signal: AbortSignal | undefined, commandOf: (sdk: typeof Sdk) => S3Command<T>): Promise<T> {
    if (this.#closed) throw closedError(this.label)
    const sdk = s3Sdk()
    let clientWithClockSet: Sdk.S3Client | undefined
    for (let corrections = 0; ;) {
      const [client, learnt] = [(this.#client ??= this.#newClient(sdk)), this.#learnt]
      try {
        return (await abortable(signal, () => client.send(commandOf(sdk) as never, { abortSignal: signal }))) as T
      } catch (error) {
        signal?.throwIfAborted()
        const correction = this.#options.client ? undefined : this.#correctionFor(error as Refusal, learnt)
        if (correction && client === this.#client) this.#learn(correction)
        if (correction && corrections++ < MOST_CORRECTIONS) continue
        if (client !== clientWithClockSet && mayBeClockSkew(error as Refusal)) {
          clientWithClockSet = client
          if (corrections++ < MOST_CORRECTIONS) continue
        }
        if (!learnt.isAnonymous || (error as Refusal).$metadata?.httpStatusCode !== 403) throw this.#explain(error)
        // The credentials may have been out of reach only for a moment.
        if (client === this.#client) this.#learn({ isAnonymous: false })
        throw this.#explain(error, 'no AWS credentials were found, so it was sent without any')
      }
    }
  }

  /** A bucket with Object Lock demands a Content-MD5. Others are spared the hashing, which FIPS mode also forbids. */
  async sendBody<T>(
    Body: Buffer,
    signal: AbortSignal | undefined,
    commandOf: (sdk: typeof Sdk, payload: { Body: Buffer; ContentMD5?: string }) => S3Command<T>,
  ): Promise<T> {
    const payload = this.#needsMd5 ? { Body, ContentMD5: contentMd5(Body) } : { Body }
    try {
      return await this.send(signal, sdk => commandOf(sdk, payload))
    } catch (error) {
      if (payload.ContentMD5 || statusOf(error) !== 400 || !/content-?md5/i.test(messageOf(error))) throw error
      this.#needsMd5 = true
      return this.sendBody(Body, signal, commandOf)
    }
  }

  #learn(correction: Learnt): void {
    this.#learnt = { ...this.#learnt, ...correction }
    this.#client = undefined
  }

  #correctionFor(error: Refusal, learnt: Learnt): Learnt | undefined {
    const { endpoint, forcePathStyle } = this.#options
    const isMisdirected = [301, 307, 400].includes(error.$metadata?.httpStatusCode ?? 0)
    const region = isMisdirected && (error.$response?.headers['x-amz-bucket-region'] ?? error.Region)
    const isNew = region && region !== (learnt.region ?? this.#options.region)
    if (isNew && /^[a-z\d-]+$/.test(region)) return { region }
    if (error.message === 'Region is missing') return { region: DEFAULT_REGION }
    if (error.name === 'CredentialsProviderError' && !process.env.AWS_PROFILE) return { isAnonymous: true }
    const mayBeUnnamed =
      !endpoint && endpointFromEnvironment() && (learnt.forcePathStyle ?? forcePathStyle) === undefined
    return mayBeUnnamed && hasCode(error, 'ENOTFOUND', 'EAI_AGAIN', 'ERR_TLS_CERT_ALTNAME_INVALID')
      ? { forcePathStyle: true }
      : undefined
  }

  /** `close` waits for `work`, which must be bounded in time and never reject. */
  finishBeforeClose(work: Promise<unknown>): void {
    this.#unfinished.add(work)
    void work.then(() => this.#unfinished.delete(work))
  }

  async close(): Promise<void> {
    await Promise.all(this.#unfinished)
    this.#closed = true
    this.#agents.destroy()
  }

  #explain(error: unknown, hint?: string): Error {
    const secrets = Object.values(this.#options.credentials ?? {}).filter(value => typeof value === 'string')
    const { $metadata, $response, name = '', message } = error as Refusal
    const status = $metadata?.httpStatusCode
    if (status === undefined) return safeError(error, this.label, secrets)
    // The answer to HEAD has no body, and the SDK fills the gap with "Unknown".
    const details = [name, message, hint].filter(text => text && !/^Unknown(Error)?$/.test(text))
    const fields = { status, reason: name, ...retryAfterIn($response?.headers['retry-after']) }
    const refusal = safeError([`status ${status}`, ...details].join(': '), this.label, secrets, fields)
    return classifyRefusal(refusal, name, message)
  }

  #newClient(sdk: typeof Sdk): Sdk.S3Client {
    const { client, bucket, endpoint, region, credentials, forcePathStyle, isAnonymous } = {
      ...this.#options,
      ...this.#learnt,
    }
    if (client) return client as Sdk.S3Client
    const server = new URL(
      endpoint ??
        endpointFromEnvironment() ??
        `https://${bucket.replaceAll(':', '-')}.s3.${region ?? process.env.AWS_REGION ?? DEFAULT_REGION}.amazonaws.com`,
    )
    const agent = this.#agents.for(server)
    const config = {
      endpoint,
      region: region ?? (endpoint ? process.env.AWS_REGION || DEFAULT_REGION : undefined),
      // The SDK writes to the object that it is given.
      credentials: isAnonymous ? { accessKeyId: '', secretAccessKey: '' } : credentials && { ...credentials },
      ...(isAnonymous && { signer: { sign: async <Request>(request: Request) => request } }),
      // A name such as `localhost` or `minio` has no names below it for buckets.
      forcePathStyle: forcePathStyle ?? (endpoint !== undefined || !server.hostname.includes('.')),
      maxAttempts: 1,
      // Many S3 servers refuse the SDK's default checksums, and every object is checked against its digest anyway.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      // Waiting for 100 Continue costs each part a round trip and a connection of its own.
      expectContinueHeader: false,
      // With the SDK's limit of 50 sockets, calls would queue behind streams that are being read slowly.
      requestHandler: server.protocol === 'https:' ? { httpsAgent: agent } : { httpAgent: agent },
    } as const
    return new sdk.S3Client(config)
  }
}
