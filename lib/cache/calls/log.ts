// NODE_DEBUG=hashkeep. A line is made only of the call's name, its keys, counts and an error's code. Values, options and
// error messages never reach it, because any of them may hold a secret.
import { debuglog } from 'node:util'
import { codeOf, describe } from '../../base/errors'
import { escapeText } from '../../base/warn'
import { CALLS, type CallName, type CallRules } from '../../call-table'
import { urlKeyOf } from '../../folders/trees/hash-url'
import type { Keyspace } from '../keyspace'

const debug = debuglog('hashkeep')
export const isLogging = debug.enabled

const SHOWN_KEYS = 3

const withoutQuery = (text: string): string => text.replace(/([?#]).*/s, '$1***')

/** A URL anywhere in a key loses its user, password, query and fragment. A password may have an unescaped `/`, `?` or `#`. */
export function withoutCredentials(key: string): string {
  const start = key.indexOf('//') + 2
  if (start < 2 || /[?#]/.test(key.slice(0, start))) return /[=/]/.test(key) ? withoutQuery(key) : key
  const rest = key.slice(start)
  const hasUser = /^[^/]*[:@]/.test(rest) || rest.includes('//')
  const at = hasUser ? rest.lastIndexOf('@') : -1
  // The `@` may as well be inside a query, and then all that follows it is secret too.
  if (at >= 0 && /[?#]/.test(rest.slice(0, at))) return `${key.slice(0, start)}***`
  return key.slice(0, start) + withoutQuery(at < 0 ? rest : `***${rest.slice(at)}`)
}

function describeKeys({ prefix }: Keyspace, keys: unknown): string[] {
  const list: unknown[] = Array.isArray(keys) ? keys : keys === undefined ? [] : [keys]
  const shown = list
    .slice(0, SHOWN_KEYS)
    .map(key => (typeof key === 'string' ? describe(withoutCredentials(prefix + key)) : `(${typeof key})`))
  return list.length > SHOWN_KEYS ? [...shown, `and ${list.length - SHOWN_KEYS} more`] : shown
}

function outcomeOf(name: CallName, keys: unknown, result: unknown): string {
  const rules: CallRules = CALLS[name]
  if (Array.isArray(keys) && Array.isArray(result)) {
    const found = result.filter(each => each !== undefined && (each !== false || rules.effect === 'reads')).length
    if (keys.length !== 1) return `found ${found} of ${keys.length}`
    return found === 0 ? 'miss' : rules.effect === 'reads' ? 'hit' : 'ok'
  }
  if (!rules.keys) return 'ok'
  if (rules.effect === 'reads') return result === undefined ? 'miss' : 'hit'
  return result === undefined ? 'not stored' : 'ok'
}

/** Runs a call, and logs it when it has ended. */
export async function logged<T>(keyspace: Keyspace, name: CallName, keys: unknown, run: () => Promise<T>): Promise<T> {
  const [start, shown] = [performance.now(), describeKeys(keyspace, keys)]
  // The result of a fetch does not tell whether it had to load.
  let isHit: boolean | undefined
  const { events } = keyspace
  const noter = (hit: boolean) => (event: { key: string }) =>
    void ([keys, urlKeyOf(String(keys))].includes(event.key) && (isHit ??= hit))
  const [onHit, onMiss] = [noter(true), noter(false)]
  if (name === 'fetch') {
    events.on('hit', onHit)
    events.on('miss', onMiss)
  }
  let outcome = 'failed'
  try {
    const result = await run()
    if (name === 'fetch') outcome = isHit ? 'hit' : result === undefined ? 'miss' : 'miss, loaded'
    else outcome = outcomeOf(name, keys, result)
    return result
  } catch (error) {
    const code = codeOf(error) ?? ''
    if (/^(E|ABORT_|UND_)[A-Z_\d]+$/.test(code)) outcome += ` ${code}`
    throw error
  } finally {
    events.off('hit', onHit)
    events.off('miss', onMiss)
    debug('%s %s %s ms', escapeText([name, ...shown].join(' ')), outcome, (performance.now() - start).toFixed(1))
  }
}
