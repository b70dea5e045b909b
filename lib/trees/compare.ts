// Finding the files in a folder that already hold what a tree says.
import { type Stats, constants } from 'node:fs'
import { type Awaitable, unless } from '../base/awaitable'
import { type LongCallOptions, track } from '../base/progress'
import { hashFileJob } from '../content/hashing'
import { type TreeFile, type TreeItem, digestOf, pathIn, sizeOfTree } from '../entries/manifest'
import { runOnFiles } from '../files/bulk'
import { withFile } from '../files/descriptors'
import { io } from '../files/io'
import type { Job } from '../files/worker-thread'
import { isExecutable } from './scan'

const READ_FLAGS = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0)

/** A file that cannot be read is not known to match. */
export const compareFilesJob: Job<{ folder: string; files: TreeFile[] }, boolean[]> = {
  name: 'compareFiles',
  async run({ folder, files }, signal) {
    const verdicts = []
    for (const file of files) {
      const { algorithm, hex } = digestOf(file)
      const hashing = (): Awaitable<string> =>
        withFile(pathIn(folder, file.path), READ_FLAGS, fd => hashFileJob.run({ fd, algorithm }, signal))
      verdicts.push((await unless(['ENOENT', 'EACCES', 'EISDIR', 'ELOOP'], hashing)) === hex)
    }
    return verdicts
  },
}

/** Whether this could be the item, as far as that can be told without reading a file. */
export async function looksLike(item: TreeItem, path: string, stat: Stats): Promise<boolean> {
  if (item.type === 'directory') return stat.isDirectory()
  if (item.type === 'symlink') return stat.isSymbolicLink() && (await io.readlink(path)) === item.target
  return (
    stat.isFile() && stat.size === item.size && (process.platform === 'win32' || isExecutable(stat) === item.executable)
  )
}

export function compareFiles(folder: string, files: readonly TreeFile[], options: LongCallOptions): Promise<boolean[]> {
  return runOnFiles(
    compareFilesJob,
    { folder },
    files,
    options,
    track(options, 'comparing', 'bytes', sizeOfTree(files)),
  )
}
