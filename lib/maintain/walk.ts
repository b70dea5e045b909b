import type { Stats } from 'node:fs'
import { sep } from 'node:path'
import { isShardName } from '../content/path'
import { diskSizeOf, diskSizeOfTree, listFolder } from '../io/files'
import { io } from '../io/io'
import { FILE_CONCURRENCY, forEach } from '../io/wait'
import { type Item, type Ledger, pathOf } from './ledger'

/** The kind of name that belongs at each level below a top folder; the last level is files. */
export type Levels = ((name: string) => boolean)[]

export const SHARD_LEVELS: Levels = [isShardName, isShardName]

export interface Walk {
  ledger: Ledger
  /** Receives every folder found, children before their parent. */
  folders: Item[]
  levels: Levels
  onFile: (folder: Item, name: string, stat: Stats, path: string) => unknown
  /** Called as each of the 256 first-level shards is finished. */
  onShard: () => void
}

async function walkFolder(walk: Walk, folder: Item, depth: number): Promise<void> {
  const folderPath = pathOf(folder)
  const levelsLeft = walk.levels.length - depth
  const visit = async (name: string): Promise<void> => {
    const path = folderPath + sep + name
    const stat = walk.levels[depth](name) ? await io.stat(path) : null
    if (stat === undefined) return
    if (!(levelsLeft === 1 ? stat?.isFile() : stat?.isDirectory()) || !stat) {
      return walk.ledger.addFixed(await diskSizeOfTree(path), folder)
    }
    walk.ledger.found += diskSizeOf(stat)
    if (levelsLeft === 1) await walk.onFile(folder, name, stat, path)
    else await walkFolder(walk, { name, parent: folder, diskSize: diskSizeOf(stat), holds: 0 }, depth + 1)
  }
  const names = await listFolder(folderPath)
  if (levelsLeft === 2) await forEach(names, FILE_CONCURRENCY, visit)
  else for (const name of names) await visit(name)
  walk.folders.push(folder)
  if (levelsLeft === 2) walk.onShard()
}

/** Visits our files below `top` and enters everything in the ledger. What is not ours is counted and left alone. */
export async function walkTree(top: string, walk: Walk): Promise<void> {
  const stat = await io.stat(top)
  if (!stat) return
  walk.ledger.found += diskSizeOf(stat)
  await walkFolder(walk, { name: top, parent: undefined, diskSize: diskSizeOf(stat), holds: 0 }, 0)
}
