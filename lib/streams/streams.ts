// Minipass takes as long to load as a quarter of this package, so it loads with the first stream.
import type { Minipass } from 'minipass'
import type { InputStream } from './input-stream'
import type { OutputStream } from './output-stream'

let outputs: typeof import('./output-stream') | undefined
let inputs: typeof import('./input-stream') | undefined

export function outputStream<Chunk, Events extends Minipass.Events<Chunk> = Minipass.Events<Chunk>>(
  ...args: ConstructorParameters<typeof OutputStream<Chunk, Events>>
): OutputStream<Chunk, Events> {
  outputs ??= require('./output-stream') as typeof import('./output-stream')
  return new outputs.OutputStream(...args)
}

export function inputStream<Events extends Minipass.Events<Buffer>>(
  ...args: ConstructorParameters<typeof InputStream<Events>>
): InputStream<Events> {
  inputs ??= require('./input-stream') as typeof import('./input-stream')
  return new inputs.InputStream(...args)
}
