// The rows that the README shows, in its order: each row's name, and what the README calls it.
module.exports = {
  'install with hashkeep npm ci, full store': '`hashkeep npm ci`, warm cache',
  'install with hashkeep npm ci, empty store': '`hashkeep npm ci`, empty cache',
  'install with extract, full store': 'an installer on `extract`, warm cache',
  'install with extract, empty store': 'an installer on `extract`, empty cache',
  'put.stream, a real npm cache': '`put.stream`, per entry of a real npm cache',
  'put.stream, a real npm cache, 16 at once': '`put.stream`, 16 at once',
  'get.stream, a real npm cache': '`get.stream`, per entry',
  'get.stream, a real npm cache, 16 at once': '`get.stream`, 16 at once',
  'verify, a real npm cache': '`verify`',
  'require and a first get': '`require` and a first get',
  'memoized get, 1 MiB': 'a memoized get of 1 MiB',
  'direct save to a folder remote': 'save `node_modules` to a remote',
  'direct restore from a folder remote': 'restore it on an empty machine',
  'direct link of 100 Mbit/s, save after one edit': 'save it after one edit, over 100 Mbit/s',
}
