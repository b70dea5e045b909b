// Requests for objects by name, which hashkeep's own clients make.
import type { SharedState } from '../../cache/shared-state'
import { parseBlobName, parseBucketName } from '../../format/layout'
import { parsePackName } from '../../folders/packs/names'
import { parseMarkName } from '../../remote/transfer/delete-marks'
import { handleBucket } from './buckets'
import { ContentRoutes } from './content'
import { type Exchange, HttpError, notFound } from '../exchange'
import { PackStore } from './packs'
import { PendingUploads } from './pending-uploads'
import { layersOf } from '../scopes'

export class ObjectRoutes {
  /** The shared cache and each scope have their own, so that none finds another's uploads or packs. */
  readonly #byCache = new Map<SharedState, ContentRoutes>()

  async handle(exchange: Exchange, name: string): Promise<void> {
    const { request } = exchange
    const below = layersOf(exchange).at(1)
    try {
      await this.#handleIn(exchange, name)
    } catch (error) {
      const isMiss = error instanceof HttpError && error.status === 404
      // A channel that may not read must not be told to skip an upload that its scope needs.
      if (!isMiss || !below?.rights.read || !['GET', 'HEAD'].includes(request.method ?? '')) throw error
      await this.#handleIn(below, name)
    }
  }

  async #handleIn(exchange: Exchange, name: string): Promise<void> {
    const { shared } = exchange
    const content = this.#byCache.get(shared) ?? new ContentRoutes(new PendingUploads(shared, new PackStore(shared)))
    this.#byCache.set(shared, content)
    const digest = parseBlobName(name) ?? parsePackName(name)
    if (digest) return content.handle(exchange, digest)
    const keyHash = parseBucketName(name) ?? parseMarkName(name)
    if (keyHash) return handleBucket(exchange, keyHash, content.uploads)
    throw notFound()
  }

  /** Lets go of all content that waits for its record. */
  async release(): Promise<void> {
    for (const { uploads } of this.#byCache.values()) await uploads.release()
  }
}
