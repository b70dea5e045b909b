import { once } from 'node:events'
import { type IncomingMessage, type ServerResponse, createServer } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import { badOption, checkCount, checkFlag, codedError, codeOf, describe, hasCode, messageOf } from '../base/errors'
import { checkOptionNames } from '../base/options'
import { notify } from '../base/progress'
import { type Duration, MINUTE, parseDuration, SECOND } from '../base/units'
import { later } from '../base/wait'
import type { Cache } from '../cache/cache'
import { DISK_FULL } from '../fs/files'
import { type Channel, channelOf, type Channels, checkChannels, type Rights } from './channels'
import { Connections, counted, type ServedRequest, turnOf } from './connections'
import { type Exchange, HttpError, isInspection } from './exchange'
import { handleKey, inDialect } from './keys/routes'
import { Metrics } from './metrics'
import { handleListing } from './objects/listing'
import { ObjectRoutes } from './objects/routes'
import { Scopes } from './scopes'
import { Volume } from './volume'

export interface ServeOptions {
  /** Any address but a loopback one needs `channels`. Default: '127.0.0.1'. */
  host?: string
  /** Default: a free port. */
  port?: number
  /** Who may do what, by token. Default: anybody on this machine may read and write. */
  channels?: Channels
  /** Enforce each entry's `metadata.permissions`. It needs `channels`. Default: false. */
  permissions?: boolean
  /** Told of failures that are the server's own. Default: they become process warnings. */
  onError?: (error: Error) => void
  /** Told of each request once it has ended. Default: nobody is. */
  onRequest?: (request: ServedRequest) => void
}

export interface CacheServer extends AsyncDisposable {
  readonly url: string
  /** Replaces the channels from the next request on. If they are not valid, it throws, and the old ones stay. */
  setChannels(channels: Channels): void
  /** Takes no new requests, and closes once those under way have ended, or after `timeout`. Default: 25 seconds. */
  drain(timeout?: Duration): Promise<void>
  /** Ends all connections. The cache stays open. */
  close(): Promise<void>
}

const METHODS = ['GET', 'HEAD', 'PUT', 'DELETE']
const EVERYTHING: Rights = {
  name: '',
  checksPermissions: false,
  overwrite: true,
  read: true,
  write: true,
  prefix: '',
  limit: undefined,
}
/** Kubernetes kills a process 30 seconds after it has asked it to stop. */
const DRAIN_TIMEOUT_MS = 25 * SECOND
const IDLE_TIMEOUT_MS = 5 * MINUTE
/** The wait for a request. A load balancer reuses an idle connection for 60 seconds, and answers 502 if it was just closed. */
const AWAIT_REQUEST_MS = 75 * SECOND
const STATUS_OF_CODE: Record<string, number> = {
  EINTEGRITY: 400,
  EBADTREE: 400,
  EBADKEY: 400,
  EUNSAFEPATH: 400,
  ETOOLARGE: 413,
  EREADONLY: 403,
  ECLOSED: 503,
}

const isLoopback = (host: string): boolean => /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host)

const needsToken = (): HttpError =>
  new HttpError(401, 'This needs a valid token', { 'www-authenticate': 'Basic realm="hashkeep", Bearer' })

function rightsOf(request: IncomingMessage, channels: Channel[] | undefined): Rights {
  if (!channels) {
    // A web page can point its own name at 127.0.0.1, but it cannot make the browser send a loopback name.
    if (isLoopback((request.headers.host ?? 'localhost').replace(/:\d+$/, ''))) return EVERYTHING
    throw new HttpError(403, 'Without tokens, this server answers only to a loopback name')
  }
  const channel = channelOf(channels, request)
  if (!channel) throw needsToken()
  return channel
}

function sendText(response: ServerResponse, text: string, type = 'text/plain; charset=utf-8'): void {
  response
    .writeHead(200, { 'content-type': type, 'content-length': Buffer.byteLength(text), 'cache-control': 'no-store' })
    .end(text)
}

/** A path is never used as one: it is parsed as an object's name, or refused. */
async function route(exchange: Exchange, objects: ObjectRoutes, metrics: Metrics): Promise<void> {
  const { method = '', url = '' } = exchange.request
  const [, name = '', query] = /^\/([^?]*)(?:\?(.*))?$/s.exec(url) ?? []
  if (name.startsWith('keys/')) return handleKey(exchange, name.slice('keys/'.length))
  if (!METHODS.includes(method)) throw new HttpError(405, `Use ${METHODS.join(', ')}`, { allow: METHODS.join(', ') })
  if (name === 'metrics' && exchange.rights.isAnonymous) throw needsToken()
  if (name === 'metrics' && method === 'GET')
    return sendText(exchange.response, await metrics.text(), 'text/plain; version=0.0.4; charset=utf-8')
  const prefix = new URLSearchParams(query).get('list')
  if (name === '' && prefix !== null && method === 'GET') return handleListing(exchange, prefix)
  return objects.handle(exchange, name)
}

function answerFailure(response: ServerResponse, error: unknown, report: (error: Error) => void): void {
  const { req: request } = response
  const status =
    error instanceof HttpError ? error.status : response.headersSent ? undefined : STATUS_OF_CODE[codeOf(error) ?? '']
  if (!status && !hasCode(error, 'ECONNRESET', 'ERR_STREAM_PREMATURE_CLOSE')) report(error as Error)
  if (response.headersSent) return void response.destroy()
  // The server's own errors name its paths.
  const text = `${status && !hasCode(error, 'EREADONLY', 'ECLOSED') ? messageOf(error) : `The server cannot do that: ${codeOf(error) ?? 'unknown error'}`}\n`
  const refusal = inDialect(request, { status: status ?? 500, type: 'text/plain; charset=utf-8', text })
  const headers = {
    'content-type': refusal.type,
    'content-length': Buffer.byteLength(refusal.text),
    ...(error instanceof HttpError && error.headers),
  }
  response.writeHead(refusal.status, headers).end(refusal.text)
  request.resume()
}

export async function serve(cache: Cache, options: ServeOptions = {}): Promise<CacheServer> {
  checkOptionNames(options, ['host', 'port', 'channels', 'permissions', 'onError', 'onRequest'], 'serve')
  const { host = '127.0.0.1', onError = (error: Error) => process.emitWarning(error), onRequest } = options
  if (onRequest !== undefined && typeof onRequest !== 'function') throw badOption('onRequest', 'a function', onRequest)
  if (!cache?.keyspace || cache.keyspace.parent)
    throw badOption('The cache', 'a whole cache from openCache; give a channel a prefix to share a namespace', cache)
  if (cache.keyspace.shared.settings.disabled)
    throw codedError('EBADOPTION', 'A disabled cache keeps nothing, so it cannot be served', { option: 'disabled' })
  const permissions = checkFlag(options.permissions, 'permissions')
  let channels = options.channels === undefined ? undefined : checkChannels(options.channels, permissions)
  if (permissions && !channels)
    throw codedError('EBADOPTION', 'permissions name channels, so the server needs some', { option: 'permissions' })
  if (!channels && !isLoopback(host)) {
    throw codedError(
      'EBADOPTION',
      `Serving on ${describe(host)} needs tokens, or anybody who can reach it could write to the cache`,
      { option: 'host' },
    )
  }
  const port = checkCount(options.port ?? 0, 'port')
  if (port > 0xffff) throw badOption('port', 'at most 65535', port)

  const { keyspace } = cache
  const { shared } = keyspace
  const report = (error: Error): void => notify(onError, error)
  const scopes = new Scopes(keyspace, report)
  scopes.reserveFor(channels)
  const volume = new Volume(shared, scopes, report)
  // A large upload takes as long as it takes; only silence ends it.
  const timeouts = { requestTimeout: 0, headersTimeout: AWAIT_REQUEST_MS, keepAliveTimeout: AWAIT_REQUEST_MS }
  const server = createServer(timeouts).setTimeout(IDLE_TIMEOUT_MS)
  const metrics = new Metrics(cache, volume, () => connections.requestsUnderWay)
  const connections: Connections = new Connections(server, (served, request) => {
    metrics.count(served, isInspection(request))
    if (onRequest) notify(onRequest, served)
  })
  const objects = new ObjectRoutes()

  /** The server's own errors name its paths, so the client hears only their code. */
  const unavailable = (error: unknown): HttpError => {
    report(error as Error)
    return new HttpError(503, `The server cannot use its disk: ${codeOf(error) ?? 'unknown error'}`)
  }
  const answer = (exchange: Exchange): Promise<void> =>
    route(exchange, objects, metrics).catch(async (error: unknown) => {
      if (!hasCode(error, ...DISK_FULL)) throw error
      await volume.evict(exchange.shared)
      throw unavailable(error)
    })
  const handle = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const served = connections.watch(request, response)
    if (connections.isDraining) throw new HttpError(503, 'The server is stopping', { connection: 'close' })
    if (!response.socket && !(await turnOf(request, response))) return
    // The health check needs no token, since load balancers have none.
    if (served.path === '/healthz') {
      if (keyspace.closed) throw new HttpError(503, 'The cache is closed')
      await volume.check().catch((error: unknown) => Promise.reject(unavailable(error)))
      return sendText(response, 'ok\n')
    }
    const rights = rightsOf(request, channels)
    if (channels) served.channel = rights.name
    const admit: Exchange['admit'] = (exchange, body) => volume.withRoom(exchange, counted(body, served))
    return scopes.run({ keyspace, shared, rights, request, response, admit }, answer)
  }
  const running = new Set<Promise<void>>()
  const onIncoming = (request: IncomingMessage, response: ServerResponse): void => {
    const handling = handle(request, response)
      .catch((error: unknown) => answerFailure(response, error, report))
      .finally(() => running.delete(handling))
    running.add(handling)
  }
  // Without the second listener, Node would ask for every body before we could refuse it.
  server.on('request', onIncoming).on('checkContinue', onIncoming)
  await scopes.open()
  await volume.keepClean()
  try {
    await once(server.listen(port, host), 'listening')
  } catch (error) {
    await volume.close()
    throw error
  }
  scopes.start()
  server.on('error', report)

  let closing: Promise<void> | undefined
  const shutDown = async (): Promise<void> => {
    await connections.drain()
    await Promise.all([volume.close(), ...running])
    await objects.release()
    await scopes.close()
  }
  const close = (): Promise<void> => {
    closing ??= shutDown()
    server.closeAllConnections()
    return closing
  }
  const { address, port: bound } = server.address() as AddressInfo
  return {
    url: `http://${isIPv6(address) ? `[${address}]` : address}:${bound}`,
    setChannels: next => void (channels = scopes.reserveFor(checkChannels(next, permissions))),
    async drain(timeout = DRAIN_TIMEOUT_MS) {
      const cancel = later(parseDuration(timeout, 'timeout'), () => server.closeAllConnections())
      await (closing ??= shutDown()).finally(cancel)
    },
    close,
    [Symbol.asyncDispose]: close,
  }
}
