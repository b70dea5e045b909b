// Turning users' values into JSON.
import { isPromise } from './awaitable'
import { codedError, describe, messageOf } from './errors'

type JsonCode = 'EBADMETADATA' | 'EBADDATA'

const kindOf = (value: object): string => Object.prototype.toString.call(value).slice('[object '.length, -1)

/** These hold their data where JSON does not look, whatever fields they also have. */
const OPAQUE = /^((Weak)?(Map|Set)|Promise|RegExp|Error|(Shared)?ArrayBuffer|DataView|Blob|File|(Async)?Generator)$/
const WRITTEN_WHOLE = /^(Array|Number|String|Boolean|\w+\d+(Clamped)?Array)$/

function hasGetters(value: object): boolean {
  // The last prototype is Object's, of whichever realm.
  for (
    let proto: unknown = Object.getPrototypeOf(value);
    proto && Object.getPrototypeOf(proto);
    proto = Object.getPrototypeOf(proto)
  )
    if (Object.values(Object.getOwnPropertyDescriptors(proto)).some(({ get }) => get)) return true
  return false
}

function wouldBeEmptied(value: object): boolean {
  const kind = kindOf(value)
  if (WRITTEN_WHOLE.test(kind)) return false
  if (OPAQUE.test(kind) || isPromise(value) || Symbol.asyncIterator in value) return true
  return Object.keys(value).length === 0 && (kind !== 'Object' || Symbol.iterator in value || hasGetters(value))
}

/** A replacer for `JSON.stringify` that changes nothing, and throws at what would lose its data. */
function guard(maxDepth: number): (this: unknown, name: string, value: unknown) => unknown {
  const trail: { holder: unknown; step: string }[] = []
  return function (name, value) {
    if (typeof value !== 'object' || value === null) return value
    while (trail.length > 0 && trail[trail.length - 1].holder !== this) trail.pop()
    trail.push({ holder: value, step: trail.length === 0 ? '' : Array.isArray(this) ? `[${name}]` : `.${name}` })
    if (trail.length > maxDepth) throw new Error(`it is nested more than ${maxDepth} deep`)
    if (!wouldBeEmptied(value)) return value
    const where =
      trail
        .map(({ step }) => step)
        .join('')
        .replace(/^\./, '') || 'it'
    const kind = kindOf(value) === 'Object' ? value.constructor?.name : kindOf(value)
    throw new Error(
      `${where} is of class ${kind}, whose data JSON would lose; ${isPromise(value) ? 'await' : 'convert'} it first`,
    )
  }
}

function stringify(value: unknown, code: JsonCode, what: string, replacer?: ReturnType<typeof guard>): string {
  let json: string | undefined
  try {
    json = JSON.stringify(value, replacer)
  } catch (cause) {
    throw codedError(code, `${what} cannot be stored as JSON: ${messageOf(cause).split('\n')[0]}`, { cause })
  }
  if (json === undefined) throw codedError(code, `${what} cannot be stored as JSON: it is ${describe(value)}`)
  return json
}

/** Takes whatever `JSON.stringify` does, as cacache must. `what` names the value in the error. */
export function toLooseJson(value: unknown, code: JsonCode, what: string): string {
  return stringify(value, code, what)
}

/** Also refuses what JSON would turn into an empty object, such as a Map or a promise, and says where it is. */
export function toJson(value: unknown, code: JsonCode, what: string, maxDepth = Infinity): string {
  return stringify(value, code, what, guard(maxDepth))
}

/** A deep copy of what `JSON.parse` gave, in a fraction of the time that parsing takes. */
export function copyOfJson(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copyOfJson)
  // Spreading makes even `__proto__` a field of the copy, which is then safe to assign to.
  const copy: Record<string, unknown> = { ...value }
  for (const name in copy)
    if (typeof copy[name] === 'object' && Object.hasOwn(copy, name)) copy[name] = copyOfJson(copy[name])
  return copy
}
