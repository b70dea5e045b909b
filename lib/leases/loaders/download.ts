import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { track } from '../../base/progress'
import { checkRelativePath } from '../../entries/manifest'
import { Agents, byProxyOrDirect } from '../../net/agents'
import { publicUrl, request, statusError } from '../../net/http'
import { type Attempt, isTransient, retrying, withDeadline } from '../../net/retry'
import type { LoaderContext, LoaderLimits } from './loader'

function fileNameOf(url: URL): string {
  try {
    const name = decodeURIComponent(url.pathname.slice(url.pathname.lastIndexOf('/') + 1))
    checkRelativePath(name)
    return name.includes('/') ? 'download' : name
  } catch {
    return 'download'
  }
}

/** Saves the body under the URL's last name. A cut body is an error, and is tried again like any other. */
export async function download(url: URL, context: LoaderContext, limits: LoaderLimits): Promise<void> {
  const fetchOnce = async (attempt: Attempt, agents: Agents): Promise<void> => {
    const response = await request(url, { signal: attempt.signal, agentFor: agents.for })
    if (response.status !== 200) throw statusError(response)
    const length = response.headers['content-length']
    const advance = track(context, 'downloading', 'bytes', length === undefined ? undefined : Number(length))
    await pipeline(attempt.watch(response.body, advance), createWriteStream(join(context.folder, fileNameOf(url))))
  }
  const { signal } = context
  const deadline = { timeout: limits.timeout, what: publicUrl(url), signal }
  await retrying(
    () => byProxyOrDirect(url, agents => withDeadline(deadline, attempt => fetchOnce(attempt, agents)), signal),
    {
      retries: limits.retries,
      signal,
      when: isTransient,
    },
  )
}
