import { normalize, parse, sep } from 'node:path'
import { checkPath } from '../files/output-file'

let last = { given: '.' as unknown, root: '.' }

/** The cache folder as `path.join` would spell it. Relative stays relative, as in cacache's results. */
export function rootOf(cache: unknown): string {
  if (cache !== last.given) {
    const path = normalize(checkPath(cache, 'The cache folder'))
    last = { given: cache, root: path.endsWith(sep) && path !== parse(path).root ? path.slice(0, -1) : path }
  }
  return last.root
}
