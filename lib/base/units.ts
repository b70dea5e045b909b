import { badOption } from './errors'

/** Milliseconds, or text such as `'90s'`, `'2d'` or `'1.5 h'`. */
export type Duration = number | string

/** Bytes, or text such as `'500MB'` (decimal) or `'2 GiB'` (binary), in any letter case. */
export type Size = number | string

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR
export const KiB = 1024
export const MiB = 1024 * KiB

const DURATION_UNITS: [RegExp, number][] = [
  [/^(|ms|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, SECOND],
  [/^(m|mins?|minutes?)$/, MINUTE],
  [/^(h|hrs?|hours?)$/, HOUR],
  [/^(d|days?)$/, DAY],
  [/^(w|weeks?)$/, 7 * DAY],
  [/^(y|years?)$/, 365 * DAY],
]

const SIZE_PREFIXES = ['k', 'm', 'g', 't', 'p']

function durationUnit(unit: string): number | undefined {
  return DURATION_UNITS.find(([names]) => names.test(unit))?.[1]
}

function sizeUnit(unit: string): number | undefined {
  if (/^(|b|bytes?)$/.test(unit)) return 1
  const [, prefix, binary] = /^([kmgtp])(i?)b?$/.exec(unit) ?? []
  return prefix ? (binary ? 1024 : 1000) ** (SIZE_PREFIXES.indexOf(prefix) + 1) : undefined
}

function parseAmount(value: unknown, unitOf: (unit: string) => number | undefined): number | undefined {
  if (typeof value === 'number') return value >= 0 ? value : undefined
  if (typeof value !== 'string') return undefined
  const match = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/.exec(value.trim().toLowerCase())
  const unit = match && unitOf(match[2])
  return match && unit ? Math.round(Number(match[1]) * unit) : undefined
}

/** Milliseconds. `name` is the option that an error blames. */
export function parseDuration(value: Duration, name: string): number {
  const parsed = parseAmount(value, durationUnit)
  if (parsed === undefined) throw badOption(name, "a duration such as '90s' or '2d'", value)
  return parsed
}

/** Bytes. `name` is the option that an error blames. */
export function parseSize(value: Size, name: string): number {
  const parsed = parseAmount(value, sizeUnit)
  if (parsed === undefined) throw badOption(name, "a size such as 4096, '500MB' or '2 GiB'", value)
  return parsed
}

export function optionalDuration(value: Duration | null | undefined, name: string): number | undefined {
  return value == null ? undefined : parseDuration(value, name)
}

export function optionalSize(value: Size | null | undefined, name: string): number | undefined {
  return value == null ? undefined : parseSize(value, name)
}

/** Decimal units, as `parseSize` reads them back. */
export function formatSize(bytes: number): string {
  let power = 0
  while (power < SIZE_PREFIXES.length && bytes / 1000 ** power >= 999.95) power++
  if (power === 0) return `${bytes} B`
  return `${(bytes / 1000 ** power).toFixed(1)} ${['kB', 'MB', 'GB', 'TB', 'PB'][power - 1]}`
}
