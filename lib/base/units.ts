import { badOption } from './errors'
import { warnOnce } from './warn'

/** Milliseconds, or text such as `'90s'`, `'2d'`, `'1.5 h'` or `'6mo'`. A month has 30 days, and a year 365. */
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
  [/^(mos?|months?)$/, 30 * DAY],
  [/^(y|yrs?|years?)$/, 365 * DAY],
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

/** A size without a unit that is below this was more likely meant as megabytes. */
const LEAST_LIKELY_BYTES = 1e6

const hasNoUnit = (value: unknown): boolean => /^[\d.\s]+$/.test(String(value))

function warnOfReading(name: string, value: unknown, readAs: string, advice: string): void {
  warnOnce('HASHKEEP_UNIT', name, `${name} ${String(value).trim()} was read as ${readAs}; ${advice}`)
}

/** Milliseconds. `name` is the option that an error blames. Text that may not mean what it is read as gets a warning. */
export function parseDuration(value: Duration, name: string): number {
  const parsed = parseAmount(value, durationUnit)
  if (parsed === undefined) throw badOption(name, "a duration such as '90s' or '2d'", value)
  if (typeof value !== 'string' || parsed === 0) return parsed
  if (hasNoUnit(value)) warnOfReading(name, value, 'milliseconds', `add a unit, as in ${parseFloat(value)}s`)
  if (/[\d\s]M\s*$/.test(value)) warnOfReading(name, value, 'minutes', `for months, write ${parseFloat(value)}mo`)
  return parsed
}

/** Bytes. `name` is the option that an error blames. Text that may not mean what it is read as gets a warning. */
export function parseSize(value: Size, name: string): number {
  const parsed = parseAmount(value, sizeUnit)
  if (parsed === undefined) throw badOption(name, "a size such as 4096, '500MB' or '2 GiB'", value)
  if (typeof value === 'string' && hasNoUnit(value) && Number(value) > 0 && parsed < LEAST_LIKELY_BYTES)
    warnOfReading(name, value, 'bytes', `add a unit, as in ${Number(value)}MB`)
  return parsed
}

export function optionalDuration(value: Duration | null | undefined, name: string): number | undefined {
  return value == null ? undefined : parseDuration(value, name)
}

export function optionalSize(value: Size | null | undefined, name: string): number | undefined {
  return value == null ? undefined : parseSize(value, name)
}

/** For the limits that evict. A number so small that it leaves nothing in the cache gets the warning that text does. */
export function evictionLimits(given: { maxSize?: Size; maxAge?: Duration }): { maxSize?: number; maxAge?: number } {
  const asTextBelow = (value: Size | undefined, least: number): Size | undefined =>
    typeof value === 'number' && Number.isInteger(value) && value > 0 && value < least ? String(value) : value
  return {
    maxSize: optionalSize(asTextBelow(given.maxSize, 4 * KiB), 'maxSize'),
    maxAge: optionalDuration(asTextBelow(given.maxAge, SECOND), 'maxAge'),
  }
}

/** Decimal units, as `parseSize` reads them back. */
export function formatSize(bytes: number): string {
  let power = 0
  while (power < SIZE_PREFIXES.length && bytes / 1000 ** power >= 999.95) power++
  if (power === 0) return `${bytes} B`
  return `${(bytes / 1000 ** power).toFixed(1)} ${['kB', 'MB', 'GB', 'TB', 'PB'][power - 1]}`
}
