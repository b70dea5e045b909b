// What a tree knows besides its content: modes, times, and what was selected. It is kept in the tree's record, so the
// digest does not depend on it, and it goes wherever the record does.

import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { codedError } from '../base/errors'
import type { LongCallOptions } from '../base/progress'
import { MiB } from '../base/units'
import type { TreeItem } from '../entries/manifest'
import type { IndexRecord } from '../entries/record'
import { FileStat } from '../files/stat-all'
import { type Patterns, type Selection, selectionOf } from './selection'

/** Absent for a tree that version 1.0.0 stored. */
export interface Attributes {
  /** Permission bits, without setuid and setgid. */
  mode?: number
  /** In microseconds. */
  mtime?: number
}

export type PlacedItem = TreeItem & Attributes

export interface Tree {
  items: PlacedItem[]
  /** Of the folder itself. */
  top: Attributes
  selection: Selection
}

interface Stored extends Patterns {
  /** The folder's, and then each item's in the manifest's order. */
  modes: number[]
  /** In that order, each as its difference from the one before, which compresses well. */
  times: number[]
}

const MAX_INFLATED_BYTES = 256 * MiB

/** Windows has no modes, and what it reports in their place must not reach other machines. */
const modeOf = ({ mode }: FileStat): number => (process.platform === 'win32' ? -1 : mode & 0o1777)

export const microsecondsOf = ({ mtimeMs }: FileStat): number => Math.round(mtimeMs * 1000)

/** `stats` are the folder's, and then those of the manifest's items. */
export function encodeAttributes(stats: readonly FileStat[], patterns: Patterns): string {
  const times = stats.map((stat, at) => microsecondsOf(stat) - (at === 0 ? 0 : microsecondsOf(stats[at - 1])))
  return deflateRawSync(JSON.stringify({ ...patterns, modes: stats.map(modeOf), times } satisfies Stored), {
    level: 2,
  }).toString('base64')
}

function decode(text: string, count: number): Stored {
  const isNumbers = (list: unknown): boolean =>
    Array.isArray(list) && list.length === count && list.every(Number.isFinite)
  const isPatterns = (list: unknown = []): boolean =>
    Array.isArray(list) && list.every(each => typeof each === 'string')
  let cause: unknown
  try {
    const json = inflateRawSync(Buffer.from(text, 'base64'), { maxOutputLength: MAX_INFLATED_BYTES })
    const stored = JSON.parse(json.toString()) as Stored
    if ([stored.modes, stored.times].every(isNumbers) && [stored.include, stored.exclude].every(isPatterns))
      return stored
  } catch (error) {
    cause = error
  }
  throw codedError('EBADTREE', "The modes and times in the tree's record do not fit its manifest", { cause })
}

export function treeOf(items: readonly TreeItem[], { fields: { attributes } }: IndexRecord): Tree {
  if (attributes === undefined) return { items: [...items], top: {}, selection: selectionOf({}) }
  const { modes, times, ...patterns } = decode(attributes, items.length + 1)
  let mtime = 0
  const next = (at: number): Attributes => ({
    mode: modes[at] < 0 ? undefined : modes[at] & 0o1777,
    mtime: (mtime += times[at]),
  })
  return {
    top: next(0),
    items: items.map((item, at) => Object.assign(next(at + 1), item)),
    selection: selectionOf(patterns),
  }
}

/** The part below `subpath`, with paths relative to it. */
export function subtree(tree: Tree, subpath: string): Tree {
  if (subpath === '') return tree
  const prefix = `${subpath}/`
  const { selection } = tree
  const inTree = (path: string): string => (path === '' ? subpath : prefix + path)
  return {
    items: tree.items
      .filter(({ path }) => path.startsWith(prefix))
      .map(item => ({ ...item, path: item.path.slice(prefix.length) })),
    top: tree.items.find(({ path }) => path === subpath) ?? {},
    selection: {
      isWhole: selection.isWhole,
      judge: (path, ofParent) => selection.judge(inTree(path), ofParent),
      verdictOn: path => selection.verdictOn(inTree(path)),
    },
  }
}

export interface RestoreOptions extends LongCallOptions {
  /**
   * 'copy' clones files where the file system can, and copies them otherwise. 'link' makes hard links, which is
   * faster, but a write to a restored file then damages the cache's copy, and every other link to it. A link also has
   * the time at which it was cached, so it can look older than its sources. Default: 'copy'.
   */
  mode?: 'copy' | 'link'
  /** Remove what the tree lacks, within what was selected when it was stored. Default: false. */
  clean?: boolean
  /** Restore the exact permission bits, but never setuid or setgid. Default: false. */
  modes?: boolean
  /** Restore modification times. Default: false. */
  times?: boolean
}

/** The most that may be allowed: group and others never gain a right, and the owner can always use it. */
export function allowedMode({ mode = 0o777 }: Attributes, isPlainFile: boolean): number {
  return (mode | 0o700) & (isPlainFile ? 0o666 : 0o777)
}
