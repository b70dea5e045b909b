// All that the stores load on first use: the optional peers.
// A bundler lets a package be missing only where it sees the `require` inside a `try`.
import { codedError, hasCode, messageOf } from '../../base/errors'

function failureToLoad(name: string, error: unknown): unknown {
  // A peer that is present but lacks a dependency of its own is a different problem.
  if (!hasCode(error, 'MODULE_NOT_FOUND') || !messageOf(error).includes(`'${name}'`)) return error
  const remedy = `Install it, with -g if hashkeep is global: npm install ${name}`
  return codedError('EMISSINGPEER', `This remote needs the package ${name} beside hashkeep. ${remedy}`, { peer: name })
}

/** @internal */
export function ioredis(): typeof import('ioredis') {
  try {
    return require('ioredis')
  } catch (error) {
    throw failureToLoad('ioredis', error)
  }
}

/** @internal */
export function s3Sdk(): typeof import('@aws-sdk/client-s3') {
  try {
    return require('@aws-sdk/client-s3')
  } catch (error) {
    throw failureToLoad('@aws-sdk/client-s3', error)
  }
}
