// Which part of a folder a tree holds.
import { isAbsolute, relative, sep } from 'node:path'
import { badOption } from '../base/errors'
import { globTest } from '../base/glob'
import { parentOf, tidyPath } from '../entries/manifest'
import { expandHome } from '../files/paths'

export interface SelectOptions {
  /** Only these, and all below them. Each is a path from the folder, or a glob of such paths. Default: everything. */
  include?: string | readonly string[]
  /** Not these, nor anything below them. It comes before `include`. Default: nothing. */
  exclude?: string | readonly string[]
}

/** As a tree's record keeps them: globs from the tree's root. */
export interface Patterns {
  include?: string[]
  exclude?: string[]
}

const GLOB_START = /^!|[*?[{\\]/

/** The path that a pattern names, if it is no more than that. */
export function literalOf(pattern: string): string | undefined {
  return GLOB_START.test(pattern.replace(/\\./gs, 'x')) ? undefined : pattern.replace(/\\(.)/gs, '$1')
}

export const asPattern = (path: string): string => path.replace(/^!|[*?[\]{}\\]/g, '\\$&')

function patternsFrom(folder: string, given: SelectOptions['include'], name: string): string[] | undefined {
  if (given == null) return undefined
  const list: readonly unknown[] = Array.isArray(given) ? given : [given]
  return list.map(each => {
    if (typeof each !== 'string' || each === '') throw badOption(name, 'a path or a glob, or a list of them', each)
    const path = isAbsolute(expandHome(each)) ? relative(folder, expandHome(each)).replaceAll(sep, '/') : each
    const pattern = tidyPath(path)
    if (isAbsolute(pattern) || pattern.split('/').includes('..')) throw badOption(name, `inside ${folder}`, each)
    globTest(pattern)
    return pattern || '**'
  })
}

export function checkPatterns(folder: string, { include, exclude }: SelectOptions): Patterns {
  if (include?.length === 0) throw badOption('include', 'at least one path or glob', include)
  return { include: patternsFrom(folder, include, 'include'), exclude: patternsFrom(folder, exclude, 'exclude') }
}

/** 'some' is a path that is not selected itself, though something below it may be. */
export type Verdict = 'all' | 'some' | 'none'

export interface Selection {
  /** It leaves nothing out. */
  readonly isWhole: boolean
  /** `ofParent` is the verdict on the path's folder. Below an 'all', excluded paths are still 'none'. */
  judge(path: string, ofParent: Verdict): Verdict
  /** The verdict on any path, the root ('') included. */
  verdictOn(path: string): Verdict
}

export function selectionOf({ include, exclude = [] }: Patterns): Selection {
  const [included, excluded] = [include ?? [], exclude].map(patterns => patterns.map(globTest))
  // What a match must start with.
  const starts = (include ?? []).map(pattern => literalOf(pattern) ?? pattern.slice(0, pattern.search(GLOB_START)))
  const mayLeadTo = (path: string): boolean =>
    starts.some(
      (start, at) =>
        start.startsWith(`${path}/`) || (path.startsWith(start) && literalOf(include?.[at] ?? '') === undefined),
    )
  const judge = (path: string, ofParent: Verdict): Verdict => {
    if (ofParent === 'none' || excluded.some(matches => matches(path))) return 'none'
    return ofParent === 'all' || included.some(matches => matches(path)) ? 'all' : mayLeadTo(path) ? 'some' : 'none'
  }
  const verdictOn = (path: string): Verdict =>
    path === '' ? (include ? 'some' : 'all') : judge(path, verdictOn(parentOf(path)))
  return { isWhole: !include && exclude.length === 0, judge, verdictOn }
}
