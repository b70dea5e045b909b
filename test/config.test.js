const path = require('node:path')
const t = require('tap')
const { loadConfig } = require('..')
const { tempDir, writeFiles } = require('./support/files')

const load = (t, content, env = {}) => loadConfig(path.join(writeFiles(tempDir(t), { config: content }), 'config'), env)
const EXPECTED = { maxSize: '2 GB', refresh: true, remotes: [{ url: 'file:/mnt/café', retries: 1 }] }

t.test('YAML and JSON read the same however they were saved', async t => {
  for (const text of [
    '# é\nmaxSize: 2 GB\nrefresh: true\nremotes:\n  - url: file:/mnt/café\n    retries: 1\n',
    JSON.stringify(EXPECTED, null, '\t'),
  ]) {
    const utf16 = marked => Buffer.from(marked, 'utf16le')
    const forms = [
      text,
      `\ufeff${text}`,
      text.replaceAll('\n', '\r\n'),
      text.replaceAll('\n', '\r'),
      utf16(text),
      utf16(`\ufeff${text}`),
      utf16(text).swap16(),
      utf16(`\ufeff${text}`).swap16(),
    ]
    for (const form of forms) t.same(load(t, form), EXPECTED)
  }
  t.same(load(t, '# nothing yet\n'), {})
})

t.test('variables are text, and cannot change the structure', async t => {
  const text =
    'maxSize: ${SIZE:-2 GB}\nttl: ${TTL:-}\nrefresh: ${REFRESH}\nremotes:\n  - ${OPTIONAL:-}\n  - url: file:/mnt/${NAME}\n    retries: ${RETRIES}\n'
  t.same(load(t, text, { SIZE: '', REFRESH: 'True', NAME: 'café', RETRIES: '1' }), { ...EXPECTED, ttl: undefined })
  const prefix = 'a: b # ${X}'
  t.equal(
    load(t, 'remotes:\n  - url: file:/x\n    prefix: ${P}$${Q}', { P: prefix }).remotes[0].prefix,
    `${prefix}\${Q}`,
  )
})

t.test('a wrong setting is an error that names it, and shows no secret', async t => {
  const cases = [
    ['maxsize: 1GB', /"maxsize"/],
    ['maxSize: lots', /maxSize/],
    ['durable: yes', /durable/],
    ['ttl: 1d\nttl: 2d', /line 2/],
    ['remotes:\n  - url: redis://:s3cret@host\n   bad: [', /line 3/],
    ['remotes: redis://:s3cret@host', /remotes/],
    ['redis://:s3cret@host', /name: value/],
    ['remotes:\n  - url: file:/x\n    timeot: 1s', /"timeot"/],
    ['remotes:\n  - url: file:/x\n    encryptionKey: ${KEY:-}', /encryption/i],
    ['remotes:\n  - url: file:/x\n    encryptionKey:', /encryption/i],
    ['ttl: ${UNSET}', /ttl uses \$\{UNSET\}/],
    ['ttl: ${OPEN', /ttl/],
    [Buffer.from('ttl: caf\xe9', 'latin1'), /UTF-8/],
    ['{\n  // for CI\n  "ttl": "1h"\n}', /line 2 has a comment/],
    ['{ "remotes": ["http://host/x"], /* for CI */ "ttl": "1h" }', /line 1 has a comment/],
    ['ttl: 1h // an hour', /line 1 has a comment/],
    ['```yaml\nttl: 1h\n```\n', /line 1 is a Markdown fence/],
    ['```json\n{ "ttl": "1h" }\n```\n', /line 1 is a Markdown fence/],
    ['ttl: 1h\nmaxSize:\u00a01GB', /line 2 has a non-breaking space/],
    ['{\n\u00a0\u00a0"ttl": "1h"\n}', /line 2 has a non-breaking space/],
    ['remotes:\n\u00a0\u00a0- http://host/x', /line 2 has a non-breaking space/],
    ['\u200bttl: 1h', /line 1 has an invisible character \(U\+200B\)/],
    ['{ “ttl”: “1h” }', /line 1 has a curly quote/],
    ['# “why”\u00a0// not\ntll: 1h', /^(?!.*line 1).*tll/],
  ]
  for (const [content, message] of cases) {
    const error = t.throws(() => load(t, content), { code: 'EBADCONFIG', message })
    t.notMatch(error.message, /s3cret/)
  }
  t.throws(() => loadConfig(path.join(tempDir(t), 'absent')), { code: 'ENOENT' })
})
