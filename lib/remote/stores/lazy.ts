// All that the stores load on first use: the optional peers.
import { codedError, hasCode, messageOf } from '../../base/errors'

function loadPeer<Module>(name: string, load: () => Module): Module {
  try {
    return load()
  } catch (error) {
    // A peer that is present but lacks a dependency of its own is a different problem.
    if (!hasCode(error, 'MODULE_NOT_FOUND') || !messageOf(error).includes(`'${name}'`)) throw error
    throw codedError('EMISSINGPEER', `This remote needs the package ${name}. Install it with: npm install ${name}`, {
      peer: name,
    })
  }
}

/** @internal */
export const ioredis = (): typeof import('ioredis') => loadPeer('ioredis', () => require('ioredis'))

/** @internal */
export const s3Sdk = (): typeof import('@aws-sdk/client-s3') =>
  loadPeer('@aws-sdk/client-s3', () => require('@aws-sdk/client-s3'))
