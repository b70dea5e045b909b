// An install from git needs the `prepare` script to build. In a tarball npm would report it as an install script,
// though it never runs there. So it has another name while the tarball is made.
const { readFileSync, writeFileSync } = require('node:fs')
const { join } = require('node:path')

const manifest = join(__dirname, '..', 'package.json')
const names = ['"prepare":', '"prepare:git":']
if (process.argv[2] === 'after') names.reverse()
writeFileSync(manifest, readFileSync(manifest, 'utf8').replace(...names))
