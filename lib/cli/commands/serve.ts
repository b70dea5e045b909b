import { Option } from 'commander'
import { onAbort } from '../../base/wait'
import { type Channels, checkChannels } from '../../server/channels'
import * as lazy from '../lazy'
import { countOption } from '../options'
import type { CommandSpec } from '../session'
import { printNote } from '../stderr'

const DEFAULT_PORT = 7373

function channelsFrom(file: string | undefined): Channels | undefined {
  if (file !== undefined) return lazy.config().loadSettings(file, process.env, checkChannels)
  // From the environment, because every user of a machine can read a command line.
  const token = process.env.HASHKEEP_TOKEN
  return token === undefined ? undefined : { HASHKEEP_TOKEN: { token, write: true } }
}

export const serve: CommandSpec<{ host?: string; port?: number; channels?: string; permissions?: boolean }> = {
  usage: 'serve',
  summary: 'Share the cache over HTTP, as a remote for other machines',
  examples: ['hashkeep serve', 'hashkeep serve --host 0.0.0.0 --channels channels.yaml'],
  options: [
    new Option('--host <address>', 'any but a loopback address needs tokens (default: 127.0.0.1)'),
    countOption('--port <port>', `0 takes a free one (default: ${DEFAULT_PORT})`),
    new Option(
      '--channels <file>',
      'YAML or JSON with tokens and their rights (default: $HASHKEEP_TOKEN may read and write)',
    ),
    new Option('--permissions', "enforce each entry's own list of channels; the one that creates a key owns it"),
  ],
  runsUntilStopped: true,
  fills: true,
  async run(session, _args, { host, port = DEFAULT_PORT, channels, permissions }) {
    await using server = await lazy.server().serve(session.cache, {
      host,
      port,
      channels: channelsFrom(channels),
      permissions,
      onError: error => printNote(error.message),
    })
    await session.result({ url: server.url }, `Serving ${session.cache.dir} at ${server.url}`)
    await new Promise(resolve => onAbort(session.long.signal, resolve))
  },
}
