// How fetch with `http` reads dates and numbers, and which headers a stored response has later.
const t = require('tap')
const { newCache } = require('../support/cache')
const { fakeClock } = require('../support/hooks')

const HTTP = { http: true }
const answer = (headers, status) => () => new Response(status ? null : 'body', { headers, status })
const dateIn = seconds => new Date(Date.now() + seconds * 1000).toUTCString()

t.test('a life is only what valid dates and numbers state', async t => {
  const cache = newCache(t)
  fakeClock(t)
  const [date, hourLater] = ['Sat, 05 Mar 2039 10:00:00 GMT', 'Sat, 05 Mar 2039 11:00:00 GMT']
  const invalidDates = [
    '3600',
    '',
    '2039-03-05T11:00:00Z',
    hourLater.replace('GMT', 'UTC'),
    hourLater.replace('GMT', '+0000'),
    hourLater.replace(',', ''),
    hourLater.replace('05', '5'),
    hourLater.replace('05 Mar', '31 Apr'),
    hourLater.replace('11:', '24:'),
    `${hourLater}, ${hourLater}`,
  ]
  const invalidCounts = ['60x', '60.5', '6e1', '+60', '-60', "'60'", '']
  const cases = [
    ...[hourLater, hourLater.toLowerCase(), 'Saturday, 05-Mar-39 11:00:00 GMT', 'Sat Mar  5 11:00:00 2039'].map(
      expires => [{ expires }, 3600],
    ),
    ...invalidDates.map(expires => [{ expires, 'last-modified': dateIn(0) }, 0]),
    ...invalidCounts.flatMap(count =>
      ['max-age', 's-maxage'].map(name => [{ 'cache-control': `${name}=${count}`, expires: hourLater }, 0]),
    ),
    [{ 'cache-control': 'max-age', expires: hourLater }, 0],
    [{ 'cache-control': 'max-age="60"' }, 60],
    [{ 'cache-control': 'max-age=60, max-age=600' }, 60],
    [{ 'cache-control': 'note="a, max-age=600, b", max-age=60' }, 60],
    [{ 'cache-control': 'immutable', expires: hourLater }, 3600],
    [{ 'cache-control': 'immutable' }, 86_400],
    [{ 'cache-control': 'max-age=60', age: '20, 50' }, 40],
    [{ 'cache-control': 'max-age=60', age: '-20' }, 60],
    [{ 'cache-control': 'max-age=60', age: '9'.repeat(400) }, 0],
    [{ pragma: 'No-Cache', expires: hourLater }, 0],
    [{ 'last-modified': 'Sat, 05 Mar 2039 09:00:00 GMT' }, 360],
    [{ 'last-modified': '1' }, 0],
    [{ date: '1', expires: dateIn(-60) }, 0],
    [{ date: '3600', 'last-modified': dateIn(60) }, 0],
  ]
  for (const [headers, seconds] of cases) {
    const key = JSON.stringify(headers)
    await cache.fetch(key, answer({ date, ...headers }), HTTP)
    const entry = await cache.get(key)
    t.equal(entry ? (entry.expires - Date.now()) / 1000 : 0, seconds, key)
  }
})

t.test('only Cache-Control itself makes the answer to a request with credentials public', async t => {
  const cache = newCache(t)
  for (const headers of [{ pragma: 'public' }, { 'cache-control': 'note="a, public, b"' }]) {
    await cache.fetch('k', answer({ expires: dateIn(60), ...headers }), { ...HTTP, headers: { authorization: 'a' } })
    t.equal(await cache.get('k'), undefined)
  }
})

t.test('Age grows while a response is stored, fresh or stale, and Date stays', async t => {
  const [cache, clock, date] = [newCache(t), fakeClock(t), dateIn(0)]
  await cache.fetch('k', answer({ 'cache-control': 'max-age=60, stale-if-error=60', age: '10', date }), HTTP)
  for (const age of ['40', '70']) {
    clock.advance(30_000)
    const { headers } = (await cache.fetch('k', answer({}, 503), HTTP)).response
    t.same([headers.age, headers.date], [age, date])
  }
})

t.test('a 304 ends the old Age and Date, and does not put off Expires', async t => {
  const [cache, clock] = [newCache(t), fakeClock(t)]
  await cache.fetch('k', answer({ etag: '"a"', age: '10', date: dateIn(0), expires: dateIn(60), note: 'old' }), HTTP)
  clock.advance(90_000)
  const { response } = await cache.fetch('k', answer({ note: 'new' }, 304), HTTP)
  t.match(response.headers, { age: /^0$/, date: dateIn(0), note: 'new' })
  t.equal(await cache.get('k'), undefined)
  await cache.fetch('k', answer({ age: '5', expires: dateIn(60) }, 304), HTTP)
  clock.advance(2000)
  t.equal((await cache.fetch('k', answer({}, 503), HTTP)).response.headers.age, '7')
})

t.test('the headers that Connection names are not stored, except Vary', async t => {
  const cache = newCache(t)
  const headers = { connection: 'Hop, vary', hop: '1', end: '2', vary: 'lang', 'cache-control': 'max-age=60' }
  await cache.fetch('k', answer(headers), HTTP)
  t.same(Object.keys((await cache.get('k')).response.headers), ['cache-control', 'content-type', 'end', 'vary'])
})
