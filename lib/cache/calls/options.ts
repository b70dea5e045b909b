// The checks on a call's options. A call that deletes refuses what it does not fully understand, because whatever it
// ignored may have been meant to spare something.
import { badOption, codedError, describe } from '../../base/errors'
import { toJson } from '../../base/json'
import { NO_OPTIONS, checkOptionNames, optionsOf } from '../../base/options'
import { warnOnce } from '../../base/warn'
import { CALLS, type CallName, type CallRules, FILTER, NARROWING } from '../../call-table'

type Fields = Record<string, unknown>

const isObject = (value: unknown): value is Fields => Object.prototype.toString.call(value) === '[object Object]'

/** By name, since an object from another realm has another `Object`. */
const isInstance = (value: object): boolean =>
  (Object.getPrototypeOf(value)?.constructor?.name ?? 'Object') !== 'Object'

const unclear = (option: string, what: string): Error =>
  codedError('EBADOPTION', `${what}. Nothing was deleted`, { option })

/** A filter that was lost on its way, as in `{ prefix: user.nmae }`, would match more than was meant. */
function checkFilter(options: Fields): void {
  const { where } = options
  if (typeof where === 'object' && where !== null) {
    toJson(where, 'EBADMETADATA', 'where')
    if (!isObject(where) || Object.keys(where).length === 0)
      throw unclear('where', 'where must be an object that names a field, or it would match every entry')
    for (const [field, value] of Object.entries(where))
      if (JSON.stringify(value) === undefined)
        throw unclear('where', `where has no JSON value for ${JSON.stringify(field)}`)
  }
  const lost = FILTER.find(name => name in options)
  if (lost && FILTER.every(name => options[name] === undefined))
    throw unclear(lost, `${lost} is undefined, which would match every entry; leave it out if that is meant`)
  const { prefix, glob } = options
  if (glob === '!') throw unclear('glob', 'glob is "!" without a pattern, which would match every entry')
  const isWildcard = typeof glob === 'string' && /^[*/]+$/.test(glob)
  if (isWildcard && 'prefix' in options && prefix === undefined && where === undefined)
    throw unclear('prefix', 'prefix is undefined, and glob has only wildcards; leave prefix out if that is meant')
}

/** Options that read as a condition on the value, which a delete would ignore. `ifPresent` would change nothing. */
const CONDITION = /^(integrity|if(?!Present$)[A-Z]\w*)$/

export function checkOptions<Options extends object>(name: CallName, warned: Set<string>, given?: Options): Options {
  const options = optionsOf(given) as Fields | undefined
  if (!options) return NO_OPTIONS as Options
  const rules: CallRules = CALLS[name]
  if (rules.effect !== 'deletes' && options.clean !== true) {
    // A signal or a Date has no names to warn of.
    if (!isObject(options) && !rules.options.some(option => option in options))
      warnOnce(
        'HASHKEEP_UNKNOWN_OPTION',
        '',
        `${name} ignores ${describe(options)} in the place of its options`,
        warned,
      )
    checkOptionNames(options, rules.options, name, rules.refuses ?? 'none', warned)
    return options as Options
  }
  if (!isObject(options) || (isInstance(options) && !rules.options.some(option => option in options)))
    throw badOption(`The options of ${name}`, `an object with any of ${rules.options.join(', ')}`, options)
  const condition =
    rules.turn === 'replace' &&
    rules.effect === 'deletes' &&
    Object.keys(options).find(option => options[option] && CONDITION.test(option))
  if (condition) throw unclear(condition, `${name} takes no condition such as ${condition}`)
  const selects = rules.selectsBy?.some(option => options[option] !== undefined)
  checkOptionNames(options, rules.options, name, rules.refuses ?? (selects ? 'all' : NARROWING), warned)
  if (rules.scope === 'clears' || (rules.options.includes('delete') && options.delete)) checkFilter(options)
  return options as Options
}

/** A value as JSON will store it. One that JSON refuses stays as it is, for the check that reports it. */
export function snapshotJson(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  try {
    return JSON.parse(toJson(value, 'EBADMETADATA', 'The metadata'))
  } catch {
    return value
  }
}

/** `snapshotJson` for each field, so that one which is `undefined` keeps its meaning. */
export function snapshotFields<T>(fields: T): T {
  if (!isObject(fields) || 'toJSON' in fields || Object.keys(fields).length === 0) return fields
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, snapshotJson(value)])) as T
}

/** A small call is done with its options at once, and a loader or callback may fill in those of its call. */
export const usesGivenOptions = ({ queue, runsCallback, turn }: CallRules): boolean =>
  Boolean(queue ?? runsCallback) || turn === 'load'

/** The options as they are now, with what the caller could change inside them. */
export function copyOptions<Options extends object>(rules: CallRules, options: Options): Options {
  const given = options as Fields
  const copy = { ...given }
  for (const name of rules.options) {
    // An option may be inherited.
    if (!(name in given)) continue
    const value = given[name]
    if (name === 'metadata' && !usesGivenOptions(rules)) copy[name] = snapshotJson(value)
    else if (name === 'where') copy[name] = snapshotFields(value)
    else copy[name] = Array.isArray(value) ? [...(value as unknown[])] : value
  }
  return copy as Options
}
