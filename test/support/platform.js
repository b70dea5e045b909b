/** Options for `t.test`, for what wine lacks: symlinks, modes, Unix commands, or a rename over a file that the test holds open. */
const POSIX = { skip: process.platform === 'win32' && 'needs POSIX' }

module.exports = { POSIX }
