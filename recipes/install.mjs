// `node install.mjs PROJECT STORE` fills PROJECT/node_modules from its package-lock.json, with hard links into STORE.
// It needs `resolved` and `integrity` for each package. It does not link commands or workspaces, run scripts, follow
// redirects or send credentials. It removes nothing, so delete node_modules first when the lock file has changed.
import { readFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { join } from 'node:path'
import { openCache } from 'hashkeep'

const AT_ONCE = 64

// `fetch(url)` works too, and follows redirects, but takes more processor time.
const download = url =>
  new Promise((resolve, reject) => (url.startsWith('https:') ? https : http).get(url, resolve).on('error', reject))

const allows = (list = [], value) =>
  !list.includes(`!${value}`) && (list.includes(value) || list.every(each => each.startsWith('!')))

async function install(project, store) {
  const cache = openCache(store)
  const { packages } = JSON.parse(readFileSync(join(project, 'package-lock.json'), 'utf8'))

  // By depth, so that a nested package comes after its parent.
  const levels = []
  for (const [path, { link, inBundle, optional, os, cpu }] of Object.entries(packages)) {
    if (!path.startsWith('node_modules/') || link || inBundle) continue
    if (path.split(/[/\\]/).includes('..')) throw new Error(`${path} is outside node_modules`)
    if (optional && !(allows(os, process.platform) && allows(cpu, process.arch))) continue
    const depth = path.split('/node_modules/').length - 1
    levels[depth] ??= []
    levels[depth].push(path)
  }

  for (const paths of levels.filter(Boolean)) {
    const lane = async () => {
      for (let path; (path = paths.pop());) {
        const { integrity, resolved } = packages[path]
        if (!resolved) throw new Error(`The lock file has no "resolved" URL for ${path}`)
        // npm's archives have one folder at the top, which `strip` drops.
        await cache.extract(integrity, join(project, path), { mode: 'link', strip: 1, load: () => download(resolved) })
      }
    }
    await Promise.all(Array.from({ length: AT_ONCE }, lane))
  }
}

await install(process.argv[2], process.argv[3])
