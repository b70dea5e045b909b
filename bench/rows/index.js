// A row has a `name`, and `contenders` by name: hashkeep first, then what its `target` ratio is set against.
// `prepare(dir, shared)` runs once, in the parent, and what it returns is given to each contender.
// A `note` in that is printed after the row's name.
// `reads` names the folders in that which must be in the page cache before each sample.
// Each row gets a `job`, which names its table in the docs.
const FILES_BY_JOB = {
  streams: ['streams', 'large'],
  start: ['start'],
  small: ['small', 'cache'],
  memo: ['memo'],
  cleaning: ['scale', 'full', 'huge'],
  npm: ['npm', 'install'],
  folders: ['trees', 'direct'],
  remotes: ['remotes'],
  server: ['server'],
}

module.exports = Object.entries(FILES_BY_JOB).flatMap(([job, files]) =>
  files.flatMap(name => require(`./${name}`)).map(row => ({ job, ...row })),
)
