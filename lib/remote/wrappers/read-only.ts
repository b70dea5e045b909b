import { codedError } from '../../base/errors'
import type { Store } from '../store'
import { forward, labelOf } from './forward'

/** Every call that would change `store`, `retain` included, fails with EREADONLY. */
export function readOnly(store: Store): Store {
  const refuse = async (): Promise<never> => {
    throw codedError('EREADONLY', `${labelOf(store)} is read-only`)
  }
  const wrapped: Store = { ...forward(store), put: refuse, delete: refuse }
  if (wrapped.deleteMany) wrapped.deleteMany = refuse
  if (wrapped.retain) wrapped.retain = refuse
  return wrapped
}
