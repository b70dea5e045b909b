// The two stream calls, on a cache that the real npm has filled.
const { hash } = require('node:crypto')
const fs = require('node:fs')
const { Readable } = require('node:stream')
const { prepareRealCache: prepare } = require('../real-npm-cache')
const { contenders, repeat } = require('../workload')

const CHUNK = 64 * 1024

/** A slowed disk would take minutes for them all. */
const ENTRIES_ON_SLOW_DISK = 50

const entriesIn = async (cache, slow) =>
  Object.values(await require('cacache').ls(cache)).slice(0, slow ? ENTRIES_ON_SLOW_DISK : Infinity)

const putStreaming =
  lanes =>
  async (lib, { cache, scratch, slow }) => {
    const entries = (await entriesIn(cache, slow)).map(entry => ({ ...entry, data: fs.readFileSync(entry.path) }))
    // So that no contender pays for the first touch of this memory.
    for (const { data } of entries) hash('sha1', data)
    const put = ({ key, metadata, data }) => {
      const chunks = Array.from({ length: Math.ceil(data.length / CHUNK) }, (_, at) =>
        data.subarray(at * CHUNK, (at + 1) * CHUNK),
      )
      return Readable.from(chunks)
        .pipe(lib.put.stream(scratch, key, { metadata }))
        .promise()
    }
    return () => repeat(entries.length, lanes, index => put(entries[index]))
  }

const getStreaming =
  lanes =>
  async (lib, { cache, slow }) => {
    const entries = await entriesIn(cache, slow)
    const get = ({ key }) =>
      lib.get
        .stream(cache, key)
        .on('data', () => {})
        .promise()
    return () => repeat(entries.length, lanes, index => get(entries[index]))
  }

module.exports = [
  ['put.stream', 1, putStreaming],
  ['put.stream', 16, putStreaming],
  ['get.stream', 1, getStreaming],
  ['get.stream', 16, getStreaming],
].map(([call, lanes, streaming]) => ({
  name: `${call}, a real npm cache${lanes > 1 ? `, ${lanes} at once` : ''}`,
  floorShare: 0.9,
  headline: true,
  watchLoop: true,
  bulky: true,
  prepare,
  reads: ['cache'],
  contenders: {
    ...contenders(['hashkeep', 'cacache'], streaming(lanes)),
    floor: context => streaming(lanes)(require('../stream-floor'), context),
  },
}))
