// A WebDAV server such as Apache's takes a PUT only into a folder that exists.
import type { HttpRequestOptions, HttpResponse } from '../../../net/http'

/** The standard says 409. Versions of Apache and other servers answer the other two. */
const NO_FOLDER_STATUSES = [409, 403, 404]

export class DavFolders {
  #isDav: boolean | undefined

  constructor(private readonly send: (path: string, call: HttpRequestOptions) => Promise<HttpResponse>) {}

  /** Runs `put`, making the folders of `path` if they are needed. One that cannot be sent twice must have them first. */
  async around(
    path: string,
    put: () => Promise<HttpResponse>,
    canRepeat: boolean,
    signal?: AbortSignal,
  ): Promise<HttpResponse> {
    if (canRepeat && !this.#isDav) {
      const response = await put()
      if (!NO_FOLDER_STATUSES.includes(response.status)) return response
      response.discard()
      if (!(await this.#speaksDav(signal))) return response
    }
    if (await this.#speaksDav(signal)) await this.#makeParent(path, signal)
    return put()
  }

  async #speaksDav(signal?: AbortSignal): Promise<boolean> {
    if (this.#isDav !== undefined) return this.#isDav
    const response = await this.send('', { method: 'OPTIONS', signal })
    response.discard()
    if (response.status < 502 && response.status !== 429) this.#isDav = response.headers.dav !== undefined
    return Boolean(this.#isDav)
  }

  /** Any refusal, such as that it exists, is left for the PUT to meet. */
  async #makeParent(path: string, signal?: AbortSignal): Promise<void> {
    const folder = path.replace(/[^/]*\/?$/, '')
    const make = async (): Promise<number> => {
      const response = await this.send(folder, { method: 'MKCOL', signal })
      response.discard()
      return response.status
    }
    if (NO_FOLDER_STATUSES.includes(await make()) && folder !== '') await this.#makeParent(folder, signal).then(make)
  }
}
