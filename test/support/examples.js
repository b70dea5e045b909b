// The examples in the docs, as programs.
const fs = require('node:fs')
const path = require('node:path')
const { transformSync } = require('esbuild')
const { filesIn, tempDir, writeFiles } = require('./files')
const { hostPath } = require('./hosts')
const { ROOT, run } = require('./processes')

const pagesIn = folder =>
  filesIn(path.join(ROOT, folder))
    .filter(name => name.endsWith('.md'))
    .map(name => `${folder}/${name}`)

/** The user's manual, and the pages for contributors. */
const PAGES = ['README.md', 'CHANGELOG.md', ...pagesIn('docs'), ...pagesIn('contributing')]

const OWN_PACKAGES = ['keyv', 'zod', '@types/node']
/** These come from `test/hosts`. */
const HOST_PACKAGES = ['cache-manager', 'got', 'express', 'express-session', '@types/express', '@types/express-session']

const textOf = page => fs.readFileSync(path.join(ROOT, page), 'utf8')

/** The blocks of `text` that are fenced as one of these languages. */
function examplesIn(text, languages = ['js', 'ts']) {
  return [...text.matchAll(/^```(\w+)\n(.*?)^```/gms)]
    .filter(([, language]) => languages.includes(language))
    .map(([, , source]) => ({
      source,
      title: source.split('\n').find(line => line && !line.startsWith('import')),
      usesHosts: HOST_PACKAGES.some(name => source.includes(`from '${name}'`)),
    }))
}

/** A new project with these files, in which hashkeep and the examples' other packages are installed. */
function projectWith(t, files) {
  const cwd = writeFiles(tempDir(t), { ...files, 'node_modules/@types/.keep': '' })
  const link = (target, name) => fs.existsSync(target) && fs.symlinkSync(target, path.join(cwd, 'node_modules', name))
  link(ROOT, 'hashkeep')
  for (const name of OWN_PACKAGES) link(path.join(ROOT, 'node_modules', name), name)
  for (const name of HOST_PACKAGES) link(hostPath(name), name)
  return cwd
}

/** Runs an example as a module, in an empty project. A line that ends in `// => value` is an assertion. */
function runExample(t, { source }) {
  const checked = source.replace(/^( *)(\S.*?) +\/\/ => (.*)$/gm, '$1assert.deepEqual($2, $3)')
  const { code } = transformSync(`import assert from 'node:assert/strict'\n${checked}`, {
    loader: 'ts',
    target: 'node20',
  })
  return run(process.execPath, ['example.mjs'], { cwd: projectWith(t, { 'example.mjs': code }) })
}

const anchorsOf = page =>
  textOf(page)
    .replace(/^```.*?^```/gms, '')
    .match(/(?<=^#+ ).*/gm)
    .map(title =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )

/** The page's links to a path for which `exists` is false, or to a heading that is not there. */
function brokenLinksIn(page, exists) {
  const links = textOf(page).match(/(?<=\]\()(?!https?:)[^)\s]+(?=\))/g) ?? []
  return links.filter(link => {
    const [file, anchor] = link.split('#')
    const target = file ? path.posix.join(path.posix.dirname(page), file) : page
    return !exists(target) || (anchor && !anchorsOf(target).includes(anchor))
  })
}

module.exports = { PAGES, brokenLinksIn, examplesIn, projectWith, runExample, textOf }
