import { randomBytes } from 'node:crypto'
import { badOption } from '../base/errors'
import { refuseUnknown } from '../base/options'
import { MiB, type Size, parseSize } from '../base/units'
import type { Store } from './store'
import { CHECKS, type Subject } from './stores/conformance-checks'

export interface ConformanceOptions {
  /** Gives a store for one check, which closes it. It need not be empty: each check works in a folder of its own. */
  open: () => Store | Promise<Store>
  /** If false, `list` must fail with ENOLIST. Default: true. */
  canList?: boolean
  /** Size of the large objects. Choose one that spans several of the store's chunks or parts. Default: 3 MiB. */
  largeSize?: Size
}

export interface ConformanceCheck {
  name: string
  /** Rejects if the store breaks its contract. */
  run(): Promise<void>
}

/**
 * The checks that every store must pass, for any test framework:
 * `for (const { name, run } of storeConformance({ open })) test(name, run)`.
 */
export function storeConformance(options: ConformanceOptions): ConformanceCheck[] {
  if (typeof options?.open !== 'function') throw badOption('open', 'a function that gives a store', options?.open)
  refuseUnknown(options, ['open', 'canList', 'largeSize'], 'storeConformance')
  const { open, canList = true } = options
  const largeSize = parseSize(options.largeSize ?? 3 * MiB, 'largeSize')

  async function run(check: (subject: Subject) => Promise<void>): Promise<void> {
    const store = await open()
    const folder = `conformance-${randomBytes(6).toString('hex')}/`
    const used = new Set<string>()
    const at = (name: string) => {
      used.add(folder + name)
      return folder + name
    }
    try {
      await check({ store, at, folder, canList, large: () => randomBytes(largeSize) })
      for (const name of used) await store.delete(name)
    } finally {
      await store.close()
    }
  }

  return Object.entries(CHECKS).map(([name, check]) => ({ name, run: () => run(check) }))
}
