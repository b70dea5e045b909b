// Requests for `content-v2/…` and `packs-v1/…`.
import { type Awaitable, unless } from '../../base/awaitable'
import { findBlob, type OpenBlob, openBlob } from '../../core/content/read'
import { checkContentJob } from '../../folders/extension'
import { PACK } from '../../folders/packs/names'
import { withoutUse } from '../../folders/trees/value'
import { checkLimit, type Digest } from '../../format/digest'
import { blobName } from '../../format/layout'
import { seesAllKeys } from '../channels'
import { sendBlob, sendFile, sendMade } from '../download'
import { bodyOf, type Exchange, HttpError, isInspection, notFound, requireRight, uploadLimit } from '../exchange'
import { hotValuesOf } from '../keys/hot-values'
import { PendingUploads } from './pending-uploads'
import { recentUsesOf } from './recent-uses'

export class ContentRoutes {
  /** Large blobs that failed their check on the way out. Until its file is replaced, each counts as missing, so that a client sends it again. */
  readonly #corruptInodes = new Map<string, number | undefined>()

  constructor(readonly uploads: PendingUploads) {}

  async handle(exchange: Exchange, digest: Digest): Promise<void> {
    const { method } = exchange.request
    if (method === 'PUT') return this.#put(exchange, digest)
    return method === 'DELETE' ? this.#delete(exchange, digest) : this.#get(exchange, digest)
  }

  async #delete(exchange: Exchange, digest: Digest): Promise<void> {
    const { shared, rights, response } = exchange
    requireRight(exchange, 'write')
    if (!seesAllKeys(rights) || !rights.overwrite)
      throw new HttpError(403, 'Content is shared, so only a channel that may change every key may delete it')
    const erase = (): Promise<unknown> => shared.write(() => shared.eraseContent([digest]))
    if (!(await recentUsesOf(shared).deleteUnlessUsed(digest, erase))) {
      // A reader deletes damaged content so that it is sent again, whoever uses it.
      const [isSound] = await checkContentJob.run({ root: shared.root, files: [{ digest }] })
      if (isSound) throw new HttpError(202, 'Not deleted: a key was written with this content after it was last listed')
      if (await findBlob(shared.root, [digest])) await erase()
    }
    await this.uploads.release([digest])
    response.writeHead(204).end()
  }

  async #get(exchange: Exchange, digest: Digest): Promise<void> {
    const { shared, request } = exchange
    // A channel that may only write may still send HEAD, to learn what it need not upload.
    if (request.method === 'GET' || !exchange.rights.write) requireRight(exchange, 'read')
    if (digest.algorithm === PACK) return this.#getPack(exchange, digest)
    const inode = async (): Promise<number | undefined> => (await findBlob(shared.root, [digest]))?.stat.ino
    const corruptInode = this.#corruptInodes.get(blobName(digest))
    const access = isInspection(request) ? withoutUse(shared.access) : shared.access
    const mayRecall = request.method === 'GET' && !isInspection(request)
    // HEAD tells a writer what it need not upload, so it checks the bytes on disk.
    const open = (): Awaitable<OpenBlob> =>
      mayRecall ? hotValuesOf(shared).openBlob(digest) : openBlob(shared.root, [digest], access)
    const blob =
      (corruptInode === undefined || corruptInode !== (await inode())) && (await unless(['ENOENT', 'EINTEGRITY'], open))
    if (!blob) return this.#getMember(exchange, digest)
    try {
      await sendBlob(exchange, blob, {}, async () => this.#corruptInodes.set(blobName(digest), await inode()))
    } finally {
      await blob.file?.close()
    }
  }

  async #getMember(exchange: Exchange, digest: Digest): Promise<void> {
    // HEAD answers 404, so that a writer uploads the blob, because a pack stands in only for the trees that it belongs to.
    if (exchange.request.method !== 'GET') throw notFound()
    await sendMade(exchange, () => this.uploads.packs.member(digest))
  }

  async #getPack(exchange: Exchange, digest: Digest): Promise<void> {
    const { packs } = this.uploads
    const isRestore = exchange.request.method === 'GET' && !isInspection(exchange.request)
    if (isRestore) await packs.markRestored(digest)
    const kept = await packs.open(digest)
    if (kept) return sendFile(exchange, kept.file, kept.size)
    // HEAD and an inspection find only the packs that are on disk, and not those that a restore would build.
    if (!isRestore) throw notFound()
    await sendMade(exchange, () => packs.read(digest))
  }

  async #put(exchange: Exchange, digest: Digest): Promise<void> {
    const { request, response } = exchange
    const limit = uploadLimit(exchange)
    requireRight(exchange, 'write')
    checkLimit(Number(request.headers['content-length'] ?? 0), limit)
    await this.uploads.receive(digest, bodyOf(exchange), limit)
    this.#corruptInodes.delete(blobName(digest))
    response.writeHead(204).end()
  }
}
