// Keys and paths are the user's text. A terminal must show them, not obey them.

/** Control characters, and those that break or reorder a line. */
const UNPRINTABLE = /[\p{Cc}\p{Surrogate}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

/** The escapes are JSON's, so escaping a line of JSON leaves its value as it was. */
export function escapeText(text: string): string {
  return text.replace(
    UNPRINTABLE,
    char => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? one : many}`
}

export function bar(share: number, width: number, empty = ' '): string {
  return '█'.repeat(Math.round(Math.min(Math.max(share, 0), 1) * width)).padEnd(width, empty)
}
