import { basename, sep } from 'node:path'
import { type Awaitable, after, gather, unless } from '../../base/awaitable'
import { FILE_CONCURRENCY, inBatches } from '../../base/concurrency'
import { isShardName } from '../../content/path'
import { TEMP_PATIENCE, isClaim } from '../../files/claim'
import { withDescriptor } from '../../files/descriptors'
import { NO_FOLDER, diskSizeOfTree } from '../../files/files'
import { io } from '../../files/io'
import { isAbandoned } from '../../locks/liveness'
import type { Item, Ledger } from './ledger'

/** The kind of name that belongs at each level below a top folder; the last level is files. */
export type Levels = ((name: string) => boolean)[]

export const SHARD_LEVELS: Levels = [isShardName, isShardName]

/** A folder with no more names than this takes the least that a folder can. */
const SMALL_FOLDER = 16

export interface Walk {
  ledger: Ledger
  /** Receives every folder found. */
  folders: Item[]
  /** Receives what dead writers left beside the place that they were about to fill. */
  drafts: string[]
  levels: Levels
  /** False if what has that name is no file after all. */
  onFile: (folder: Item, name: string, path: string) => Awaitable<boolean>
  /** Called as each of the 256 first-level shards is finished. */
  onShard: () => void
}

async function addStray({ ledger, drafts }: Walk, path: string, parent: Item): Promise<never[]> {
  if (isClaim(basename(path)) && (await isAbandoned(path, TEMP_PATIENCE))) return (drafts.push(path), [])
  ledger.addFixed(await diskSizeOfTree(path), parent)
  return []
}

/** Enters a folder in the ledger, and passes it on with the names in it. */
function enter<T>(
  walk: Walk,
  parent: Item | undefined,
  name: string,
  path: string,
  next: (folder: Item, names: string[]) => Awaitable<T[]>,
): Awaitable<T[]> {
  return after(
    unless(parent ? NO_FOLDER : ['ENOENT'], () => withDescriptor(() => io.readdir(path))),
    names => {
      if (!names) return parent ? addStray(walk, path, parent) : []
      const isSmall = parent?.parent !== undefined && names.length <= SMALL_FOLDER
      return after(walk.ledger.measure(path, isSmall ? 'small folder' : undefined), diskSize => {
        const folder = { name, parent, diskSize, holds: 0 }
        walk.folders.push(folder)
        return next(folder, names)
      })
    },
  )
}

function visit(walk: Walk, folder: Item, folderPath: string, name: string, depth: number): Awaitable<never[]> {
  const path = folderPath + sep + name
  const levelsLeft = walk.levels.length - depth
  if (!walk.levels[depth](name)) return addStray(walk, path, folder)
  if (levelsLeft === 1)
    return after(walk.onFile(folder, name, path), isFile => (isFile ? [] : addStray(walk, path, folder)))
  return enter(walk, folder, name, path, (child, names) =>
    levelsLeft === 2
      ? gather(names, each => visit(walk, child, path, each, depth + 1))
      : visitAll(walk, child, path, names, depth + 1),
  )
}

async function visitAll(walk: Walk, folder: Item, path: string, names: string[], depth: number): Promise<never[]> {
  const isShard = walk.levels.length - depth === 2
  for (const batch of inBatches(names, isShard ? FILE_CONCURRENCY : 1))
    await gather(batch, name => visit(walk, folder, path, name, depth))
  if (isShard) walk.onShard()
  return []
}

/** Visits our files below `top` and enters everything in the ledger. What is not ours is counted and left alone. */
export async function walkTree(top: string, walk: Walk): Promise<void> {
  await enter(walk, undefined, top, top, (folder, names) => visitAll(walk, folder, top, names, 0))
}
