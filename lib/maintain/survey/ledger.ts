// Accounts for disk space by reference counts: an entry holds its bucket and blobs, and each of those holds its folder.
// Whatever nothing holds is garbage, and `held` is what `du` will say once the garbage is gone.
import { sep } from 'node:path'
import { type Awaitable, after } from '../../base/awaitable'
import { diskSizeOf } from '../../files/files'
import { io } from '../../files/io'

export interface Item {
  /** For a folder without a parent, its whole path. */
  readonly name: string
  readonly parent: Item | undefined
  diskSize: number
  holds: number
}

export function pathOf({ name, parent }: Item): string {
  return parent ? pathOf(parent) + sep + name : name
}

export class Ledger {
  /** Disk use of all that was found. */
  found = 0
  /** Disk use of all that is held. */
  held = 0

  readonly #sizeOfKind = new Map<string | number, number>()

  /** Adds what is at `path` to `found`, and returns its disk use. Of things of one `kind`, only the first is asked. */
  measure(path: string, kind?: string | number): Awaitable<number> {
    const known = kind === undefined ? undefined : this.#sizeOfKind.get(kind)
    const ask = (): Awaitable<number> =>
      after(io.stat(path), stat => {
        if (stat && kind !== undefined) this.#sizeOfKind.set(kind, diskSizeOf(stat))
        return stat ? diskSizeOf(stat) : 0
      })
    return after(known ?? ask(), diskSize => {
      this.found += diskSize
      return diskSize
    })
  }

  hold(item: Item | undefined): void {
    for (; item && item.holds++ === 0; item = item.parent) this.held += item.diskSize
  }

  release(item: Item | undefined): void {
    for (; item && --item.holds === 0; item = item.parent) this.held -= item.diskSize
  }

  /** Space that maintenance cannot free, such as a stray file in `parent`. */
  addFixed(diskSize: number, parent?: Item): void {
    this.found += diskSize
    this.hold({ name: '', parent, diskSize, holds: 0 })
  }
}
