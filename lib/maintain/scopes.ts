// A server's scopes are caches inside a cache. Beyond their reserves, they get only the room that its own entries leave.
import { hash } from 'node:crypto'
import { basename, sep } from 'node:path'
import { textOf } from '../base/allocate'
import { codedError } from '../base/errors'
import { stateFolder } from '../core/locks/lock'
import { listFolder, readFile, removeFile } from '../fs/files'
import { moveIntoPlace, writeThenMove } from '../fs/temp'
import { creating, type Writer } from '../fs/writer'
import { isWrongKind } from './damage'
import { attempt, type OnFailure } from './doubt'

type Sized = { size: number; reserve: number }

const scopesFolder = (root: string): string => `${stateFolder(root)}${sep}scopes`
const reservesFile = (root: string): string => `${scopesFolder(root)}${sep}reserves`

export const scopeFolder = (root: string, name: string): string =>
  scopesFolder(root) + sep + hash('sha256', name).slice(0, 32)

export async function listScopeFolders(root: string): Promise<string[]> {
  const names = await listFolder(scopesFolder(root))
  return names.filter(name => /^[0-9a-f]{32}$/.test(name)).map(name => scopesFolder(root) + sep + name)
}

/** Tells a prune in any process what the server's channels reserve: bytes, by the scope's folder. */
export async function writeReserves(writer: Writer, reserves: Map<string, number>): Promise<void> {
  const path = reservesFile(writer.root)
  const text = Array.from(reserves, ([folder, bytes]) => `${basename(folder)} ${Math.floor(bytes)}\n`).join('')
  const move = (temp: string): Promise<void> => creating(writer, path, () => moveIntoPlace(writer, temp, path))
  await (text ? writeThenMove(writer, Buffer.from(text), move) : removeFile(path))
}

/** Empty if none are noted. `undefined`, with the failure reported, if the file cannot tell what they are. */
export function readReserves(root: string, onFailure: OnFailure): Promise<Map<string, number> | undefined> {
  const path = reservesFile(root)
  const damaged = (): Error =>
    codedError('EBADDATA', `${path} is no list of reserves; delete it, and restart the server`)
  return attempt(path, onFailure, async () => {
    // Opening a FIFO would block.
    if (await isWrongKind(path, 'file')) throw damaged()
    const [file, reserves] = [await readFile(path), new Map<string, number>()]
    for (const line of file ? textOf(file).split(/(?<=\n)/) : []) {
      const [, name, bytes] = /^(\w+) (\d+)\r?\n$/.exec(line) ?? []
      if (!name) throw damaged()
      reserves.set(scopesFolder(root) + sep + name, Number(bytes))
    }
    return reserves
  })
}

/** What the scopes have filled of their reserves. The rest is lent to the shared entries. */
export const reservedBy = (scopes: Sized[]): number =>
  scopes.reduce((total, { size, reserve }) => total + Math.min(size, reserve), 0)

/** Gives each scope its `maxSize`: its reserve, and a part of `room`. Small needs are met, and large ones get equal parts. */
export function shareRoom<Scope extends Sized>(scopes: Scope[], room: number): [Scope, number][] {
  const needOf = ({ size, reserve }: Scope): number => Math.max(0, size - reserve)
  return scopes
    .toSorted((a, b) => needOf(a) - needOf(b))
    .map((scope, index) => {
      const part = room / (scopes.length - index)
      room -= Math.min(needOf(scope), part)
      return [scope, scope.reserve + part]
    })
}
