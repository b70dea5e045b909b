// What the commands use of this folder.
export { entriesOfPackage, npmEntries } from './contents'
export { isNpmKey, parsePackage } from './keys'
export { readLockfile } from './lockfile'
export { NpmCache } from './lookup'
export { checkLockfile, unneeded } from './needs'
