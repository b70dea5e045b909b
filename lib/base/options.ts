// Options and arguments that a call does not know.
import { badOption, codedError, describe } from './errors'
import { warnOnce } from './warn'

const simplified = (name: string): string => name.toLowerCase().replace(/[^a-z0-9]/g, '')

/** Counts insertions, deletions, changes, and swaps of two neighbours. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, column) => column)]
  for (let i = 1; i <= a.length; i++) {
    const row = (rows[i] = [i])
    for (let j = 1; j <= b.length; j++) {
      const swap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? rows[i - 2][j - 2] + 1 : Infinity
      row[j] = Math.min(rows[i - 1][j] + 1, row[j - 1] + 1, rows[i - 1][j - 1] + Number(a[i - 1] !== b[j - 1]), swap)
    }
  }
  return rows[a.length][b.length]
}

/** No option's name is nearly this long. */
const COMPARED_LENGTH = 40

/** The known name that is most like `name`, and whether it is so close that it must have been meant. */
function nearest(name: string, known: readonly string[]): { option: string; isNearMiss: boolean } {
  const typed = simplified(name).slice(0, COMPARED_LENGTH)
  const [best] = known
    .map(option => {
      const meant = simplified(option)
      const distance = editDistance(typed, meant)
      // As in `dry`, or `maxSizeMB`.
      const sharesStart = typed.length >= 3 && (meant.startsWith(typed) || typed.startsWith(meant))
      return { option, distance, isNearMiss: sharesStart || distance <= (meant.length < 6 ? 1 : 2) }
    })
    .sort((a, b) => Number(b.isNearMiss) - Number(a.isNearMiss) || a.distance - b.distance)
  return best
}

/**
 * Which unknown options are an error. A call that deletes gives the options that narrow other deletions: those are
 * refused, with near misses of them and of its own. A released call that accepts unknown options cannot move to `all`.
 */
type Refused = 'all' | 'none' | readonly string[]

/** The advice with which an unknown option is refused; `undefined` if it is accepted. */
function objection(name: string, value: unknown, known: readonly string[], refuses: Refused): string | undefined {
  if (refuses === 'all') {
    const { option, isNearMiss } = nearest(name, known)
    return `${isNearMiss ? `did you mean ${option}? It` : 'it'} takes ${known.join(', ')}`
  }
  if (refuses === 'none' || value === undefined) return undefined
  // A word such as `trace` is no misspelling of another call's `grace`.
  const narrowing = refuses.filter(option => option[0] === simplified(name)[0])
  const { option, isNearMiss } = nearest(name, [...known, ...narrowing])
  if (!isNearMiss || (value === false && option === 'dryRun' && !known.includes(option))) return undefined
  return `${known.includes(option) ? `did you mean ${option}?` : `it takes only ${known.join(', ')}.`} Nothing was deleted`
}

/**
 * The one check for unknown options, so that a misspelt one is not silently ignored. Those that it does not refuse get
 * a warning, once for each `warned`. Without `warned` they pass in silence, as npm gives every call its whole config.
 */
export function checkOptionNames(
  options: object,
  known: readonly string[],
  where: string,
  refuses: Refused = 'all',
  warned?: Set<string>,
): void {
  const values = options as Record<string, unknown>
  const unknown = Object.keys(options).filter(name => !known.includes(name))
  for (const name of unknown) {
    const advice = objection(name, values[name], known, refuses)
    if (advice)
      throw codedError('EBADOPTION', `Unknown option ${describe(name)} for ${where}; ${advice}`, { option: name })
  }
  for (const name of unknown) {
    if (!warned || values[name] === undefined) continue
    const message = `${where} ignores the unknown option ${describe(name)}; the nearest is ${nearest(name, known).option}`
    warnOnce('HASHKEEP_UNKNOWN_OPTION', name, message, warned)
  }
}

/** Warns of arguments beyond the first `count`, which are not shown because they may be secret. */
export function checkArgumentCount(name: string, count: number, args: unknown[]): void {
  const extra = args.findIndex((arg, at) => at >= count && arg != null)
  // `map` and its like pass an index and the array.
  if (extra < 0 || (typeof args.at(-2) === 'number' && Array.isArray(args.at(-1)))) return
  warnOnce('HASHKEEP_UNKNOWN_OPTION', '', `${name} ignores its argument ${extra + 1}; here it takes ${count || 'none'}`)
}

/** Makes each method warn of arguments that it does not declare. A parameter with a default does not count as declared. */
export function checkingArguments<Methods extends object>(methods: Methods): Methods {
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(methods))) {
    if (typeof value !== 'function' || name === 'constructor') continue
    const { length } = value
    ;(methods as Record<string, unknown>)[name] = function (this: unknown, ...args: unknown[]): unknown {
      if (args.length > length) checkArgumentCount(name, length, args)
      return Reflect.apply(value, this, args)
    }
  }
  return methods
}

/** `null` stands for no options, as it does for cacache's functions. */
export function optionsOf<Options extends object>(options: Options | undefined): Options | undefined {
  if (options != null && typeof options !== 'object') throw badOption('The options', 'an object', options)
  return options ?? undefined
}

export const NO_OPTIONS = Object.freeze({})

/** For a call that must wait: the options as they are now, since a caller may use one object for many calls. */
export function snapshotOptions<Options extends object>(options: Options | undefined): Options {
  return options && options !== NO_OPTIONS ? { ...options } : (NO_OPTIONS as Options)
}
