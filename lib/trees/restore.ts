// Restoring a tree: it is laid out and checked beside the destination, and only then moved in.
import { dirname, join, resolve, sep } from 'node:path'
import { after, unless } from '../base/awaitable'
import { codedError } from '../base/errors'
import type { TreeItem } from '../entries/manifest'
import { newToken } from '../files/claim'
import { bestEffort, listFolder, moveFile, removeFile, removeTree } from '../files/files'
import { io } from '../files/io'
import { followLinks } from '../files/output-file'
import { makeFolder, writerFor } from '../files/writer'
import { type RestoreOptions, layOut } from './lay-out'

interface Move {
  from: string
  to: string
  /** What a rename cannot replace. */
  clear?: 'file' | 'empty folder'
}

/** Changes nothing, so that a conflict is found before the first move. A symlink in the way is replaced, never followed. */
async function planMoves(staged: string, dest: string, moves: Move[]): Promise<Move[]> {
  for (const name of await listFolder(staged)) {
    const [from, to] = [staged + sep + name, dest + sep + name]
    const there = await io.lstat(to)
    const isFolder = there && (await io.lstat(from))?.isDirectory()
    if (!there?.isDirectory()) moves.push({ from, to, clear: isFolder ? 'file' : undefined })
    else if (isFolder) await planMoves(from, to, moves)
    else if ((await listFolder(to)).length === 0) moves.push({ from, to, clear: 'empty folder' })
    else
      throw codedError('EBADTREE', `The tree has a file at ${to}, where there is a folder with other files`, {
        path: to,
      })
  }
  return moves
}

async function mergeInto(staged: string, dest: string): Promise<void> {
  for (const { from, to, clear } of await planMoves(staged, dest, [])) {
    if (clear) await (clear === 'file' ? removeFile(to) : io.rmdir(to))
    await moveFile(from, to)
  }
}

async function nearestFolder(path: string): Promise<string> {
  return (await io.stat(path)) || dirname(path) === path ? path : nearestFolder(dirname(path))
}

/** A new folder on the destination's file system: beside it if that works, else inside it. */
async function makeStaging(dest: string, destDevice: number | undefined): Promise<string> {
  const name = `.${newToken()}`
  const make = async (parent: string): Promise<string> => {
    await io.mkdir(join(parent, name))
    return join(parent, name)
  }
  const parent = await nearestFolder(dirname(dest))
  if (destDevice === undefined) return make(parent)
  const beside =
    (await io.stat(parent))?.dev === destDevice && (await unless(['EACCES', 'EPERM', 'EROFS'], () => make(parent)))
  return beside || make(dest)
}

/** If any content is missing or corrupt it fails with ENOENT or EINTEGRITY, and `dest` is as it was. */
export async function restore(
  root: string,
  items: readonly TreeItem[],
  dest: string,
  options: RestoreOptions,
): Promise<void> {
  const { path, stat } = await followLinks(resolve(dest))
  // Fails with the system's own ENOTDIR.
  if (stat && !stat.isDirectory()) await listFolder(path)
  const staging = await makeStaging(path, stat?.dev)
  try {
    await layOut(root, items, staging, options)
    options.signal?.throwIfAborted()
    await makeFolder(writerFor(root), dirname(path))
    // Somebody else may have made the folder meanwhile.
    const moved = !stat && (await unless(['ENOTEMPTY', 'EEXIST'], () => after(moveFile(staging, path), () => true)))
    if (!moved) await mergeInto(staging, path)
  } finally {
    await bestEffort(() => removeTree(staging))
  }
}

/** The items below `subpath`, with paths relative to it. */
export function subtree(items: readonly TreeItem[], subpath: string): TreeItem[] {
  const prefix = subpath === '' ? '' : `${subpath}/`
  return items
    .filter(item => item.path.startsWith(prefix))
    .map(item => ({ ...item, path: item.path.slice(prefix.length) }))
}
