// What the error codes of AWS, R2, Google Cloud Storage and MinIO mean, where the HTTP status does not say enough.
import { classify, DENIED, type FailureTable, FINAL, OBJECT, PASSING, statusOf } from '../../../net/failures'

const locked = (setting: string): string =>
  `${setting} forbids replacing or deleting objects, which a cache must do; use a bucket or prefix without it`

/** By `code: message (status)`. The hint names the setting that causes the refusal. */
const ROWS: FailureTable = [
  [/^(RequestTimeout|Throttling|ThrottlingException|RequestThrottled|RequestLimitExceeded):/, PASSING],
  // The SDK may fetch a new token for the next attempt.
  [/^ExpiredToken:/, PASSING],
  [/^RequestTimeTooSkewed:/, PASSING, "this machine's clock differs from the server's"],
  // Another write to the object is under way, or the body was damaged on its way.
  [/^(OperationAborted|ConditionalRequestConflict|IncompleteBody|BadDigest):/, OBJECT],
  [/^InvalidObjectState:/, FINAL, 'the object is in an archive storage class; check the lifecycle rules'],
  [/^ObjectLockedByBucketPolicy:/, FINAL, locked('a bucket lock rule')],
  [/^RetentionPolicyNotMet:/, FINAL, locked("the bucket's retention policy")],
  [/^ObjectUnderActiveHold:/, FINAL, locked('an object hold')],
  [/^(QuotaExceeded|XMinioAdminBucketQuotaExceeded):/, FINAL, "the bucket's quota is used up"],
  [
    /^MissingContentLength:|x-amz-(sdk-)?checksum.*not (implemented|supported)|unsupported.*checksum/i,
    FINAL,
    "a client that you pass in needs requestChecksumCalculation: 'WHEN_REQUIRED'",
  ],
  // The answer to HEAD has no code.
  [/\(40[13]\)$/, DENIED],
]

/** Classifies `error` by the server's `code` and `message`, and adds the hint to it. */
export function classifyRefusal(error: Error, code: string, message = ''): Error {
  const text = `${code}: ${message} (${statusOf(error)})`
  const hint = ROWS.find(([pattern]) => pattern.test(text))?.[2]
  if (hint) error.message += `: ${hint}`
  return classify(error, ROWS, text)
}

/** The status of one key's failure in a batch delete, which comes with a code alone. */
export const statusOfCode = (code: string): number =>
  code === 'AccessDenied' ? 403 : code === 'TooManyRequests' ? 429 : code === 'SlowDown' ? 503 : 500
