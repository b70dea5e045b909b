declare module 'http-cache-semantics' {
  class CachePolicy {
    constructor(
      request: { headers: Record<string, string> },
      response: { status: number; headers: Record<string, string> },
      options: { shared: boolean },
    )
    storable(): boolean
  }
  export = CachePolicy
}
