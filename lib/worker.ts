// What runs on a worker thread. The build bundles this file into `files/worker-source`.
import { hashFileJob, readCheckedJob } from './content/hashing'
import { buildPackJob, unpackJob } from './content/packs'
import { listShardJob } from './entries/list'
import { statFilesJob } from './files/stat-all'
import { serveJobs } from './files/worker-thread'
import { checkContentJob } from './maintain/check-content'
import { deleteBlobsJob, deleteBucketsJob, deleteFoldersJob } from './maintain/deletions'
import { scanContentJob, scanIndexJob } from './maintain/survey/scan'
import { compareFilesJob } from './trees/compare'
import { placeFilesJob } from './trees/lay-out'
import { storeFilesJob } from './trees/snapshot'

serveJobs([
  listShardJob,
  scanContentJob,
  scanIndexJob,
  checkContentJob,
  deleteBucketsJob,
  deleteBlobsJob,
  deleteFoldersJob,
  readCheckedJob,
  hashFileJob,
  storeFilesJob,
  placeFilesJob,
  statFilesJob,
  compareFilesJob,
  buildPackJob,
  unpackJob,
])
