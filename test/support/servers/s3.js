// Ceph's S3 gateway over one monitor and one in-memory storage daemon.
const { execFile } = require('node:child_process')
const { randomUUID } = require('node:crypto')
const fs = require('node:fs')
const path = require('node:path')
const { promisify } = require('node:util')
const { HOST, findProgram, freePorts, launch, makeFolder, removeFolder } = require('./process')

const PROGRAMS = ['monmaptool', 'ceph', 'ceph-mon', 'ceph-osd', 'radosgw', 'radosgw-admin']
const available = PROGRAMS.every(findProgram)
const credentials = { accessKeyId: 'HASHKEEPTESTKEY', secretAccessKey: 'hashkeep/test+secret' }
const region = 'us-east-1'
const bucket = 'hashkeep'

function cephConfig(folder, clusterId, monitor, port) {
  const settings = {
    fsid: clusterId,
    mon_host: monitor,
    public_addr: HOST,
    cluster_addr: HOST,
    auth_cluster_required: 'none',
    auth_service_required: 'none',
    auth_client_required: 'none',
    ms_mon_client_mode: 'crc',
    run_dir: folder,
    crash_dir: folder,
    admin_socket: `${folder}/$name.asok`,
    log_file: `${folder}/$name.log`,
    mon_cluster_log_file: `${folder}/cluster.log`,
    mon_data: `${folder}/mon`,
    mon_data_avail_crit: 1,
    // The monitor batches changes for a second by default, and the gateway makes many while it creates its pools.
    paxos_propose_interval: 0.02,
    paxos_min_wait: 0.01,
    osd_data: `${folder}/osd`,
    osd_objectstore: 'memstore',
    memstore_device_bytes: 4 * 1024 ** 3,
    osd_pool_default_size: 1,
    osd_pool_default_pg_num: 1,
    osd_pool_default_pgp_num: 1,
    osd_crush_chooseleaf_type: 0,
    rgw_data: `${folder}/rgw`,
    rgw_frontends: `beast endpoint=${HOST}:${port} tcp_nodelay=1`,
  }
  return ['[global]', ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`), ''].join('\n')
}

async function createBucket(clientOptions) {
  const { CreateBucketCommand, S3Client } = require('@aws-sdk/client-s3')
  const client = new S3Client(clientOptions)
  try {
    await client.send(new CreateBucketCommand({ Bucket: bucket }))
  } finally {
    client.destroy()
  }
}

/** `url` names an empty bucket, `urlFor(prefix)` a folder in it, and `clientOptions` configure an S3Client. */
async function startS3() {
  process.env.AWS_EC2_METADATA_DISABLED = 'true'
  const [monitorPort, port] = await freePorts(2)
  const folder = makeFolder('ceph')
  const [clusterId, osdId] = [randomUUID(), randomUUID()]
  const monitor = `v2:${HOST}:${monitorPort}`
  const monitorMap = path.join(folder, 'monmap')
  const env = { CEPH_CONF: path.join(folder, 'ceph.conf') }
  const run = (program, ...args) =>
    promisify(execFile)(findProgram(program), args, { env: { ...process.env, ...env }, timeout: 300_000 })
  const endpoint = `http://${HOST}:${port}`
  // Ceph answers 411 to the SDK's default streaming checksums.
  const clientOptions = {
    endpoint,
    region,
    credentials,
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
  }
  const daemons = []
  const stop = async () => {
    await Promise.all(daemons.map(daemon => daemon.stop()))
    removeFolder(folder)
  }

  try {
    for (const name of ['mon', 'osd']) fs.mkdirSync(path.join(folder, name))
    fs.writeFileSync(env.CEPH_CONF, cephConfig(folder, clusterId, monitor, port))
    await run('monmaptool', '--create', '--fsid', clusterId, '--addv', 'a', `[${monitor}]`, monitorMap)
    await run('ceph-mon', '--id', 'a', '--mkfs', '--monmap', monitorMap)
    daemons.push(await launch('ceph-mon', ['-f', '--id', 'a'], { env, port: monitorPort }))
    await run('ceph', 'osd', 'new', osdId)
    await run('ceph-osd', '--id', '0', '--mkfs', '--osd-uuid', osdId)
    daemons.push(await launch('ceph-osd', ['-f', '--id', '0'], { env }))
    const keys = [`--access-key=${credentials.accessKeyId}`, `--secret=${credentials.secretAccessKey}`]
    await run('radosgw-admin', 'user', 'create', '--uid=test', '--display-name=test', ...keys)
    daemons.push(await launch('radosgw', ['-f', '--name', 'client.rgw'], { env, port }))
    await createBucket(clientOptions)
  } catch (error) {
    await stop()
    throw error
  }

  const user = `${credentials.accessKeyId}:${encodeURIComponent(credentials.secretAccessKey)}`
  const urlFor = prefix => `s3://${user}@${bucket}/${prefix}?endpoint=${endpoint}&region=${region}`
  return { url: urlFor(''), urlFor, endpoint, bucket, region, credentials, clientOptions, pid: daemons[2].pid, stop }
}

module.exports = { available, startS3 }
