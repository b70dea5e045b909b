import type { Stats } from 'node:fs'
import type { Digest } from '../../content/digest'
import { lastUseOf } from '../../content/read'
import { diskSizeOf } from '../../files/files'
import type { Item } from './ledger'

export interface Blob extends Item {
  readonly parent: Item
  readonly size: number
  readonly lastUse: number
  state: 'unchecked' | 'sound' | 'corrupt'
  /** A writer is using it, so it stays whatever else is true of it. */
  claimed: boolean
}

function folderId(leaf: Item): { algorithm: string; prefix: string } {
  const shard = leaf.parent as Item
  return { algorithm: (shard.parent as Item).name, prefix: shard.name + leaf.name }
}

export function digestOfBlob(blob: Blob): Digest {
  const { algorithm, prefix } = folderId(blob.parent)
  return { algorithm, hex: prefix + blob.name }
}

/** The blobs on disk, by folder. A Map stops at 2^24 entries, and this one has at most 2^16 for each algorithm. */
export class BlobTable {
  readonly #byFolder = new Map<string, Blob[]>()

  add(leaf: Item, name: string, stat: Stats): Blob {
    const { size } = stat
    const lastUse = lastUseOf(stat)
    const blob: Blob = {
      name,
      parent: leaf,
      diskSize: diskSizeOf(stat),
      holds: 0,
      size,
      lastUse,
      state: 'unchecked',
      claimed: false,
    }
    const { algorithm, prefix } = folderId(leaf)
    const neighbours = this.#byFolder.get(prefix + algorithm)
    this.#byFolder.set(prefix + algorithm, neighbours ? neighbours.concat(blob) : [blob])
    return blob
  }

  find({ algorithm, hex }: Digest): Blob | undefined {
    const name = hex.slice(4)
    return this.#byFolder.get(hex.slice(0, 4) + algorithm)?.find(blob => blob.name === name)
  }

  where(test: (blob: Blob) => boolean): Blob[] {
    const found = []
    for (const blobs of this.#byFolder.values()) for (const blob of blobs) if (test(blob)) found.push(blob)
    return found
  }
}
