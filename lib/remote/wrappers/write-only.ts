import { codedError } from '../../base/errors'
import type { Store } from '../store'
import { forward, labelOf } from './forward'

/**
 * Every `get` is a miss. `has` and `retain` still answer, so that an upload can skip what is there. `list` fails with
 * ENOLIST: a pruner that could list objects but read no record would take them all for orphans.
 */
export function writeOnly(store: Store): Store {
  const refuse = () => Promise.reject(codedError('ENOLIST', `${labelOf(store)} is write-only, so it cannot be listed`))
  const wrapped: Store = {
    ...forward(store),
    get: async () => undefined,
    list: () => ({ [Symbol.asyncIterator]: () => ({ next: refuse }) }),
  }
  if (wrapped.getMany) wrapped.getMany = async names => names.map(() => undefined)
  return wrapped
}
