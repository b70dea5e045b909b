import * as getting from './api/get'
import { getStream, getStreamByDigest } from './api/get-stream'
import * as listing from './api/ls'
import * as maintenance from './api/maintenance'
import * as memo from './api/memo'
import * as putting from './api/put'
import { compact, insert } from './api/records'
import { rmAll, rmContent, rmEntry } from './api/rm'
import { mkdir, withTmp } from './api/tmp'

export const put = Object.assign(putting.put, { stream: putting.putStream })

export const get = Object.assign(getting.get, {
  byDigest: getting.getByDigest,
  stream: Object.assign(getStream, { byDigest: getStreamByDigest }),
  copy: Object.assign(getting.copy, { byDigest: getting.copyByDigest }),
  info: getting.getInfo,
  hasContent: getting.hasContent,
})

export const ls = Object.assign(listing.ls, { stream: listing.lsStream })
export const rm = Object.assign(rmEntry, { entry: rmEntry, content: rmContent, all: rmAll })
export const index = { insert, compact }
export const tmp = { mkdir, withTmp }
export const verify = Object.assign(maintenance.verify, { lastRun: maintenance.lastRun })
export const prune = maintenance.prune
export const clearMemoized = memo.clearMemoized
