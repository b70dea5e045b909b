import { badOption, codedError } from '../../../base/errors'
import { MiB, type Size, parseSize } from '../../../base/units'
import { checkOptions, checkSizeRange } from '../failures'
import { asFolder, isName } from '../names'
import { badUrl, booleanParameter, decodePart, parseServerUrl } from '../urls'

/** An `S3Client` of `@aws-sdk/client-s3`. */
export interface S3ClientLike {
  send(command: never, options?: never): unknown
}

export interface S3StoreOptions {
  bucket: string
  /** The folder in the bucket that holds the objects. Default: the top of the bucket. */
  prefix?: string
  /** Used as it is configured, and never closed. It excludes the five options below. Default: one of our own. */
  client?: S3ClientLike
  /** The URL of a server other than AWS. Default: the SDK's, such as `$AWS_ENDPOINT_URL`. */
  endpoint?: string
  /** Default: the SDK's, from the environment or profile; with `endpoint`, `$AWS_REGION` or else `'us-east-1'`. */
  region?: string
  /** Default: the SDK's chain of environment, profile and instance role. */
  credentials?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string }
  /** Puts the bucket in the path, not the host name. Default: true with `endpoint`, else false. */
  forcePathStyle?: boolean
  /** Go through the proxy that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` name. Default: false. */
  proxy?: boolean
  /** Size of an upload's parts, from 5 MiB to 2 GiB. An upload holds about five in memory. A body of unknown size can have 10,000 parts. Default: 8 MiB. */
  partSize?: Size
}

const CLIENT_OPTIONS = ['endpoint', 'region', 'credentials', 'forcePathStyle', 'proxy'] as const
const BUCKET = /^[\w.:-]+$/

/** Checks `options` and fills in the defaults that do not belong to the SDK. */
export function s3Settings(options: S3StoreOptions): { label: string; folder: string; partSize: number } {
  checkOptions(options, ['bucket', 'prefix', 'client', 'partSize', ...CLIENT_OPTIONS], 's3Store')
  const { bucket, client, endpoint } = options
  if (typeof bucket !== 'string' || !BUCKET.test(bucket)) {
    throw codedError('EBADOPTION', 'bucket must be the name of a bucket; for a URL, use storeFromUrl', {
      option: 'bucket',
    })
  }
  if (client !== undefined && typeof client?.send !== 'function')
    throw badOption('client', 'an S3Client', typeof client)
  const excluded = client && CLIENT_OPTIONS.find(name => options[name] !== undefined)
  if (excluded) throw codedError('EBADOPTION', `Set ${excluded} on the client, not beside it`, { option: excluded })
  if (endpoint !== undefined) checkEndpoint(endpoint)
  const folder = asFolder(options.prefix ?? '')
  return {
    label: `s3://${bucket}/${folder}`.slice(0, -1) + (endpoint ? `?endpoint=${endpoint}` : ''),
    folder,
    partSize: checkSizeRange('partSize', parseSize(options.partSize ?? 8 * MiB, 'partSize'), 5 * MiB, 2048 * MiB),
  }
}

function checkEndpoint(endpoint: string): void {
  if (URL.canParse(endpoint) && /^https?:\/\/[^@?#]+$/i.test(endpoint)) return
  throw badUrl('endpoint must be an http:// or https:// URL without credentials or a query')
}

/** Reads `s3://[key:secret@]bucket/prefix?endpoint=&region=&forcePathStyle=&proxy=`. */
export function s3OptionsFromUrl(text: string): S3StoreOptions {
  const url = parseServerUrl(text, ['s3:'], ['endpoint', 'region', 'forcePathStyle', 'proxy'])
  const [accessKeyId, secretAccessKey] = [decodePart(url.username), decodePart(url.password)]
  const prefix = decodePart(url.pathname).replace(/^\/|\/$/g, '')
  if (url.port) throw badUrl('a bucket has no port; name the server with ?endpoint=')
  if (!BUCKET.test(url.hostname)) throw badUrl('its host is not the name of a bucket')
  if (!accessKeyId !== !secretAccessKey) throw badUrl('it must have both an access key and a secret, or neither')
  if (prefix && !isName(prefix)) throw badUrl('its path has an empty segment, a backslash or a control character')
  return {
    bucket: url.hostname,
    prefix,
    endpoint: url.searchParams.get('endpoint') || undefined,
    region: url.searchParams.get('region') || undefined,
    credentials: accessKeyId ? { accessKeyId, secretAccessKey } : undefined,
    forcePathStyle: booleanParameter(url, 'forcePathStyle'),
    proxy: booleanParameter(url, 'proxy'),
  }
}
