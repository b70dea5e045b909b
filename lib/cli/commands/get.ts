// `get` and `info`.
import { constants } from 'node:buffer'
import { InvalidArgumentError, Option } from 'commander'
import { hasCode } from '../../base/errors'
import { collect } from '../../base/streams/source'
import { treeSizeOf } from '../../cache/inventory'
import { NotFoundError } from '../../disk/disk'
import { keyOfUrl, looksLikeHashUrl, parseHashUrl } from '../../folders/trees/hash-url'
import { MAX_RECORD_BYTES } from '../../format/record'
import { replaceFile } from '../../fs/output-file'
import { userPath } from '../../fs/paths'
import { miss, suggestingCommand, wrongUsage } from '../failure'
import { type RestoreFlags, restoreOptions, restoreOptionsOf } from '../options'
import type { CommandSpec, Session } from '../session'
import { clearProgress } from '../terminal'

interface GetOptions extends RestoreFlags {
  output?: string
  direct?: boolean
  range?: { start?: number; end?: number }
}

/** A value's base64 must fit in one string, here and in whatever parses it, beside a record of the largest size. */
const MAX_JSON_BYTES = Math.floor(((constants.MAX_STRING_LENGTH - MAX_RECORD_BYTES) * 3) / 4)

const NEWLINE = 0x0a

function pointToOutput(error: unknown): never {
  throw hasCode(error, 'ETOOLARGE') ? Object.assign(error as Error, { remedy: 'Write it to a file with -o' }) : error
}

function parseRange(text: string): GetOptions['range'] {
  const [whole, start, end] = /^(\d*)[:-](\d*)$/.exec(text) ?? []
  // In HTTP, `-500` is the last 500 bytes. Here it would be the first, so it is refused.
  if (!whole || text.startsWith('-'))
    throw new InvalidArgumentError('It must be START:END, such as 0:1024, 1024: or :1024')
  return { start: start ? Number(start) : undefined, end: end ? Number(end) : undefined }
}

async function streamOut(session: Session, key: string, { output, range }: GetOptions): Promise<void> {
  const { cache, long } = session
  const facts: Record<string, unknown> = { key }
  // A bar and the content cannot share a terminal.
  const stream = cache.stream(key, {
    ...range,
    signal: long.signal,
    onProgress: output || !process.stdout.isTTY ? long.onProgress : undefined,
  })
  for (const fact of ['integrity', 'size', 'metadata'] as const)
    stream.on(fact, (value: unknown) => (facts[fact] = value))
  // Whatever reads the stream below reports its error.
  stream.on('error', () => {})
  if (output !== undefined) {
    await replaceFile(userPath(output, 'The output'), stream, { signal: long.signal }).finally(() => stream.destroy())
    return session.result({ ...facts, output })
  }
  if (session.json) {
    const collecting = collect(stream, MAX_JSON_BYTES, 'For --json, the value')
    const data = (await collecting.catch(pointToOutput)).toString('base64')
    return session.result({ ...facts, encoding: 'base64', data })
  }
  let lastByte: number | undefined
  for await (const chunk of stream) {
    if (process.stdout.isTTY) clearProgress()
    await session.write(chunk)
    lastByte = chunk.at(-1) ?? lastByte
  }
  // A shell's prompt may overwrite a line that was not ended. A pipe gets the exact bytes.
  if (process.stdout.isTTY && lastByte !== undefined && lastByte !== NEWLINE) await session.write('\n')
}

export const get: CommandSpec<GetOptions> = {
  usage: 'get <key>',
  summary: 'Print a value, or restore a file or folder',
  details: "It takes a key, or a hash URL from 'hashkeep store'. The exit code is 1 if the cache does not have it.",
  examples: [
    'hashkeep get report -o report.pdf',
    'hashkeep get modules -o node_modules --clean',
    'hashkeep get log --range 0:1024',
  ],
  options: [
    new Option('-o, --output <path>', 'write to this file or folder'),
    new Option('--range <start:end>', 'only the bytes from start up to, but not including, end').argParser(parseRange),
    ...restoreOptions(),
    new Option('--direct', 'restore a folder straight from a remote, and keep no local copy'),
  ],
  fills: 'remotes',
  async run(session, [key], given) {
    const options = given.output === '-' ? { ...given, output: undefined } : given
    const { cache, long } = session
    const { output, range } = options
    const restoring = { ...long, ...restoreOptionsOf(output, options) }
    const suggest = suggestingCommand('get', key, '-o', options)
    // A path in a tree needs no --direct, since only its own packs are read.
    const isUrl = looksLikeHashUrl(key) && !(options.direct && parseHashUrl(key).subpath === '')
    if (isUrl && output !== undefined && !range) {
      if (!(await cache.load(key, { dest: output, ...restoring }).catch(suggest))) throw miss([key], cache)
      return session.result({ key, output })
    }
    const entry = isUrl ? null : await cache.info(key, long)
    if (entry === undefined) throw miss([key], cache)
    if (!entry?.tree) {
      return streamOut(session, key, options).catch((error: unknown) => {
        throw error instanceof NotFoundError ? miss([key], cache) : error
      })
    }
    if (output === undefined || range)
      throw wrongUsage('That key holds a tree; restore it with -o FOLDER, and without --range')
    if (!(await cache.copyTree(key, output, { ...restoring, direct: options.direct }).catch(suggest)))
      throw miss([key], cache)
    return session.result({ ...entry, output })
  },
}

async function infoOf({ cache, long }: Session, key: string): Promise<{ path: string; treeSize?: number } | undefined> {
  const url = looksLikeHashUrl(key) ? parseHashUrl(key) : undefined
  if (url?.subpath)
    return (await cache.listTree(keyOfUrl(url), '', { recursive: true }))?.find(({ path }) => path === url.subpath)
  const entry = await cache.info(key, long)
  return entry && { ...entry, treeSize: await treeSizeOf(cache.keyspace, entry, { remote: true, signal: long.signal }) }
}

function show(field: string, value: unknown): string {
  if (field === 'metadata') return JSON.stringify(value)
  const date = field === 'time' || field === 'expires' ? new Date(value as number).toJSON() : null
  return date ?? String(value)
}

export const info: CommandSpec = {
  usage: 'info <key>',
  summary: "Show an entry's size, hash and metadata",
  examples: ['hashkeep info report --json'],
  fills: 'remotes',
  async run(session, [key]) {
    const entry = await infoOf(session, key)
    if (!entry) throw miss([key], session.cache)
    const shown = entry.treeSize === undefined ? entry : { ...entry, size: entry.treeSize, treeSize: undefined }
    const fields = Object.entries(shown).filter(([, value]) => value !== undefined)
    await session.result(entry, ...fields.map(([field, value]) => `${field.padEnd(11)}${show(field, value)}`))
  },
}
