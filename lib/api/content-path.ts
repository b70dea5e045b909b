// `hashkeep/lib/content/path`, for projects that import cacache's file of that name.
import { type IntegrityLike, toDigests } from '../content/digest'
import { blobPath, contentFolder } from '../content/path'
import { rootOf } from './root'

/** Where content with this integrity is kept. */
function contentPath(cache: string, integrity: IntegrityLike): string {
  return blobPath(rootOf(cache), toDigests(integrity)[0])
}

contentPath.contentDir = (cache: string): string => contentFolder(rootOf(cache))

// Node finds a CommonJS file's named exports by reading it for lines like this one.
module.exports.contentDir = contentPath.contentDir

export = contentPath
