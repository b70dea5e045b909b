const t = require('tap')
const { formatSize, parseDuration, parseSize } = require('../../dist/base/units')

t.test('durations and sizes', async t => {
  t.same(
    [250, '250', '90s', '5m', '1.5 h', ' 2D ', '3 weeks'].map(text => parseDuration(text, 'x')),
    [250, 250, 90e3, 300e3, 5400e3, 172800e3, 1814400e3],
  )
  t.same(
    [7, '7b', '500MB', '500mb', '2 GiB', '1.5kib', '2G'].map(text => parseSize(text, 'x')),
    [7, 7, 5e8, 5e8, 2 ** 31, 1536, 2e9],
  )
  for (const bad of [-1, NaN, '', '1,5h', '1,000', '-5s', '5 parsecs', true, null]) {
    t.throws(() => parseDuration(bad, 'ttl'), { code: 'EBADOPTION', message: /^ttl/ })
    t.throws(() => parseSize(bad, 'maxSize'), { code: 'EBADOPTION', message: /^maxSize/ })
  }
  t.same([0, 999, 1000, 999_999, 2.5e9].map(formatSize), ['0 B', '999 B', '1.0 kB', '1.0 MB', '2.5 GB'])
})
