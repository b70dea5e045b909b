// The names that programs written for `@types/cacache` use. Types alone.
import type { EventEmitter } from 'node:events'
import type { Stats } from 'node:fs'
import type { Minipass } from 'minipass'

/** Where cacache's types leave a value unchecked. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Untyped = any

type Optional<Fields> = { [Name in keyof Fields]?: Fields[Name] | undefined }
type Memoize = Memoizer | boolean | null
type Facts = { integrity: [string]; size: [number] }

export interface GetCacheObject extends get.CopyResultObject {
  data: Buffer
}

export interface CacheObject extends get.CopyResultObject {
  key: string
  path: string
  time: number
}

export interface Memoizer {
  get(key: string): object | undefined
  set(key: string, value: object): void
}

export declare namespace get {
  type InfoOptions = Optional<{ memoize: Memoize }>
  type Options = InfoOptions & Optional<{ integrity: string; size: number }>
  type CopyResultObject = { integrity: string; size?: number; metadata?: Untyped }
  interface GetStreamEvents extends Minipass.Events<Buffer>, Facts {
    metadata: [Untyped]
  }
  interface HasContentObject {
    sri: Record<'algorithm' | 'digest' | 'source', string> & { options: Untyped[] }
    size: number
    stat: Stats
  }
}

export declare namespace put {
  type IntegrityEmitterEvents = Facts & { error: [unknown] }
  type Options = get.Options &
    Optional<{
      metadata: Untyped
      algorithms: string[]
      tmpPrefix: string | null
      integrityEmitter: EventEmitter<IntegrityEmitterEvents>
    }>
  interface PutStreamEvents extends Minipass.Events<never>, Facts {}
}

export declare namespace ls {
  type Cache = Record<string, CacheObject & { size: number }>
}

export declare namespace index {
  type InsertOptions = { metadata?: Untyped; size?: number }
  type CompactOptions = { validateEntry?: (entry: CacheObject) => boolean }
}

export declare namespace verify {
  type Options = Optional<{
    concurrency: number
    filter: false | ((entry: CacheObject) => unknown)
    log: Record<string, (...args: Untyped[]) => unknown>
  }>
}

export declare namespace tmp {
  type Callback = (folder: string) => void
  type Options = verify.Options & Optional<{ tmpPrefix: string | null }>
}
