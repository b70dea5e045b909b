/** Bounds the memory of a program that makes up a new message for each call. */
const MAX_REMEMBERED = 1000

const givenInProcess = new Set<string>()

/** Control characters, and those that break or reorder a line. A terminal must show a key or path, not obey it. */
const UNPRINTABLE = /[\p{Cc}\p{Surrogate}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

/** The escapes are JSON's, so escaping a line of JSON leaves its value as it was. */
export function escapeText(text: string): string {
  return text.replace(
    UNPRINTABLE,
    char => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** A warning about something that was accepted, and may not be what was meant. */
export interface HashkeepWarning extends Error {
  code:
    | 'HASHKEEP_UNKNOWN_OPTION'
    | 'HASHKEEP_UNIT'
    | 'HASHKEEP_HTTP_OVERRULED'
    | 'HASHKEEP_HTTP_NO_RESPONSE'
    | 'HASHKEEP_JSON'
    | 'HASHKEEP_NAMESPACE'
    | 'HASHKEEP_UNKNOWN_TREE'
    | 'HASHKEEP_PASSED_OVER'
    | 'HASHKEEP_MISSING_PEER'
  /** Empty if the warning is not about an option. */
  option: string
}

/** Emits a process warning, unless `given` has its message already. */
export function warnOnce(code: HashkeepWarning['code'], option: string, message: string, given = givenInProcess): void {
  if (given.has(message) || given.size >= MAX_REMEMBERED) return
  given.add(message)
  process.emitWarning(Object.assign(new Error(escapeText(message)), { name: 'HashkeepWarning', code, option }))
}
