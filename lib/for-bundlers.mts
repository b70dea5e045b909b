// What a bundler sees of `import … from 'hashkeep'`. Each name leads straight to the file that has it, so the files
// of the names that a program does not import stay out of its bundle. They are the files that `require` loads too.
export { default as get } from './api/deep/get.js'
export { default as put } from './api/deep/put.js'
export { default as rm } from './api/deep/rm.js'
export { default as verify } from './api/deep/verify.js'
export { clearMemoized, index, loadConfig, ls, openCache, prune, serve, tmp } from './index.js'
export { default } from './index.js'
