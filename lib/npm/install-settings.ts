// The settings of a package manager that decide what it installs, in a form that is safe to print and to store.
// They are read one by one, never hashed as whole files, so that a new token neither shows nor changes the key.
import { hash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { readText } from '../base/text-file'
import { npmBeside, npmOnPath } from './settings'
import { type Manager, entriesOf, foldersUp, readYaml } from './workspaces'

/** By name in lower case and without separators, since the managers spell one setting in several ways. */
export type Settings = Map<string, unknown>

/** Gives the value in force of a setting, by the name of its flag. */
export type Setting = (flag: string) => string | undefined

const CREDENTIAL =
  /^\/\/|auth(?!or)|token|passw|secret|credential|^(username|email|otp|key|keyfile|cert|certfile|npmregistries|npmscopes|scopes.*)$/
/** Settings for the network, the terminal and the machine's own folders, and those that npm hands to its scripts. */
const IRRELEVANT =
  /proxy|^(fetch|network|https?|init|progress|loglevel|logs|audit|fund|color|updatenotifier|enabletelemetry|lastupdatecheck)|^(cache|cachedir|cachefolder|storedir|statedir|globalfolder|tmp|prefix|globalprefix|localprefix|userconfig|globalconfig|useragent|npmversion|nodegyp|home|ca|cafile|strictssl|maxsockets|offline|preferoffline|preferonline|timing|unicode|yes|call|package|argv|version)$/
/** Settings whose values are words or paths. The value of any other may be a secret under a name that we do not know. */
const PRINTABLE =
  /^(omit|include|only|also|os|cpu|libc|arch|platform|target|runtime|workspace|installstrategy|nodelinker|linker|nmmode|pnpmode|modulesdir|modulesfolder|virtualstoredir|packageimportmethod)$/

const plainName = (name: string): string =>
  name
    .toLowerCase()
    .replace(/^(--)?install\./, '')
    .replace(/[-_.]/g, '')
const unquoted = (text: string): string => text.trim().replace(/^(["'])(.*)\1$/s, '$2')

/** Reads `.npmrc`, Yarn 1's `.yarnrc` and `bunfig.toml`. A line that names no setting continues the value above it. */
function readLines(path: string): [string, unknown][] {
  const found = new Map<string, string>()
  const isToml = path.endsWith('.toml')
  const pattern = path.endsWith('.yarnrc') ? /^("[^"]*"|\S+)\s+(.*)$/ : /^([^=]+?)\s*=\s*(.*)$/
  let [section, name] = ['', '']
  for (const line of readText(path).split('\n')) {
    const text = line.trim()
    if (/^([#;]|$)/.test(text)) continue
    const heading = /^\[([\w.]+)\]/.exec(text)
    const [, key, value] = pattern.exec(text) ?? []
    if (heading) section = `${heading[1]}.`
    else if (key) {
      name = section + unquoted(key).replace(/\[\]$/, '')
      found.set(name, (key.endsWith('[]') && found.has(name) ? `${found.get(name)},` : '') + unquoted(value))
    } else if (isToml) found.set(name, `${found.get(name)}${text}`)
    // A bare name means true. It is kept as a value, which is hashed, because it may be a token pasted on its own line.
    else found.set('flags', `${found.get('flags') ?? ''} ${text}`)
  }
  return [...found].filter(([key]) => !isToml || key.startsWith('install.'))
}

/** From the weakest to the strongest. */
function settingsFiles(
  { name, isBerry, program }: Manager,
  root: string,
  variables: Settings,
  env: NodeJS.ProcessEnv,
  read: (file: string) => Settings,
): string[] {
  const home = (process.platform === 'win32' ? env.USERPROFILE : env.HOME) || homedir()
  const config = env.XDG_CONFIG_HOME || join(home, '.config')
  const inherited = (file: string): string[] => [home, ...foldersUp(root).reverse()].map(folder => join(folder, file))
  if (isBerry) return inherited(env.YARN_RC_FILENAME || '.yarnrc.yml')
  const own = join(root, '.npmrc')
  const command = npmOnPath(env)
  const npm = command && npmBeside(command)
  const builtIn = npm ? [join(npm, 'npmrc')] : []
  // Each file that npm has read so far may say where the next one is.
  const named = (setting: string, ...files: string[]): string | undefined => {
    const sources = [variables, ...[own, ...files, ...builtIn].filter(file => existsSync(file)).map(read)]
    const path = sources.find(source => source.get(setting))?.get(setting) as string | undefined
    const expanded = path?.replace(/^~(?=[/\\]|$)/, () => home)
    return expanded && resolve(root, expanded)
  }
  const user = named('userconfig') ?? join(home, '.npmrc')
  const prefix =
    named('prefix', user) ?? env.PREFIX ?? resolve(dirname(program), process.platform === 'win32' ? '.' : '..')
  const npmrc = [...builtIn, named('globalconfig', user) ?? join(prefix, 'etc/npmrc'), user]
  if (name === 'yarn') return [...npmrc, ...inherited('.npmrc'), ...inherited('.yarnrc')]
  if (name === 'bun')
    return [...npmrc, own, join(env.XDG_CONFIG_HOME || home, '.bunfig.toml'), join(root, 'bunfig.toml')]
  if (name === 'npm') return [...npmrc, own]
  const folders = [config, join(home, 'Library/Preferences')].map(folder => join(folder, 'pnpm'))
  if (env.LOCALAPPDATA) folders.push(join(env.LOCALAPPDATA, 'pnpm/config'))
  const global = folders.flatMap(folder => [join(folder, 'rc'), join(folder, 'config.yaml')])
  return [...global, ...npmrc, own, join(root, 'pnpm-workspace.yaml')]
}

const VARIABLES = {
  npm: /^npm_config_/i,
  pnpm: /^p?npm_config_/i,
  yarn: /^(npm_config|yarn)_/i,
  bun: /^(npm|bun)_config_/i,
}

/**
 * Each source of settings, from the weakest to the strongest. They are kept apart, because which source a manager
 * heeds for which setting differs between its versions.
 */
export function readSettings(manager: Manager, root: string, args: string[], env: NodeJS.ProcessEnv): Settings[] {
  const toSettings = (entries: [string, unknown][]): Settings =>
    new Map(entries.map(([name, value]) => [plainName(name), value]))
  const prefix = VARIABLES[manager.name]
  const variables = toSettings(
    Object.entries(env)
      .filter(([name, value]) => prefix.test(name) && value)
      .sort()
      .map(([name, value]) => [name.replace(prefix, ''), value]),
  )
  const expand = (_: string, name: string, fallback = ''): string => env[name] || fallback
  const expanded = (value: unknown): unknown =>
    typeof value === 'string' ? value.replace(/\$\{(\w+)(?:\?|:?-([^}]*))?\}/g, expand) : value
  const places = new Map(variables)
  for (const name of ['userconfig', 'globalconfig']) {
    const given = flagValue(args, `--${name}`)
    if (given) places.set(name, given)
  }
  const read = (file: string): Settings => {
    const entries = /\.ya?ml$/.test(file) ? entriesOf(readYaml(file)) : readLines(file)
    return toSettings(entries.map(([name, value]) => [name, expanded(value)]))
  }
  const files = [...new Set(settingsFiles(manager, root, places, env, read))].filter(file => existsSync(file))
  return [...files.map(read), variables]
}

/** The value of the last of these flags, given as `--flag value` or `--flag=value`. */
export function flagValue(args: string[], ...flags: string[]): string | undefined {
  const words = args.flatMap(arg => /^(-[^=]+)=(.*)$/s.exec(arg)?.slice(1) ?? arg)
  return words.filter((_, at) => flags.includes(words[at - 1])).at(-1)
}

export function settingIn(command: string[], sources: Settings[]): Setting {
  return flag => {
    const given = flagValue(command, `--${flag}`, `--config.${flag}`)
    if (command.includes(`--${flag}`) && (given ?? '-').startsWith('-')) return 'true'
    const values = sources.flatMap(source => source.get(plainName(flag)) ?? []) as (string | boolean)[]
    return given ?? values.at(-1)?.toString()
  }
}

const isRegistry = (name: string): boolean => /registry(server)?$|^registries$/.test(name)

export const hasPasswordInUrl = (sources: Settings[]): boolean =>
  sources.some(source =>
    [...source].some(([name, url]) => isRegistry(name) && /:\/\/[^\s/"]*@/.test(JSON.stringify(url))),
  )

function printable(name: string, value: unknown): string {
  const text = typeof value === 'string' ? value : JSON.stringify(value)
  // Some registries take the token in the path, so only the host is kept.
  if (isRegistry(name)) return [...text.matchAll(/\w+:\/\/(?:[^\s"']*@)?([\w.-]+)/g)].map(([, host]) => host).join(',')
  if (/^(true|false)$/.test(text) || PRINTABLE.test(name)) return text
  const bare = text.replace(/(?<=:\/\/)[^\s/"']*@/g, '')
  return `sha256:${hash('sha256', bare).slice(0, 32)}`
}

/** A setting that several sources give has all its values, from the weakest to the strongest. */
export function settingFacts(sources: Settings[]): Record<string, string> {
  const facts = new Map<string, string[]>()
  for (const [name, value] of sources.flatMap(source => [...source])) {
    if (CREDENTIAL.test(name) || IRRELEVANT.test(name)) continue
    facts.set(name, [...(facts.get(name) ?? []), printable(name, value)])
  }
  return Object.fromEntries([...facts].sort().map(([name, values]) => [`setting ${name}`, values.join(' < ')]))
}
