// The changes that one remote has failed to take, by key. Their notes are in the outbox, where any process finds them.
import { isUnclaimed, listNotes, type Note, removeNote } from '../../core/entries/outbox'
import type { KeyHash } from '../../format/layout'
import { yieldIfDue } from '../../fs/pacer'

export class Backlog {
  /** For each key: its first change, which may be a put that later ones only amend, and its last. A delete starts the list again. */
  readonly notes = new Map<KeyHash, Note[]>()

  /** Beyond `maxKeys`, the oldest changes go to `onLost`. */
  constructor(
    private readonly maxKeys: number,
    private readonly onLost: (note: Note) => void,
  ) {}

  /** Adds what other processes have left. Gives the number of new keys. */
  async load(root: string, remote: string): Promise<number> {
    let added = 0
    for (const note of await listNotes(root)) {
      if (note.remote !== remote || !(await isUnclaimed(note))) continue
      if (!this.notes.has(note.keyHash)) added++
      await this.add(note)
      await yieldIfDue()
    }
    return added
  }

  async add(note: Note): Promise<void> {
    const known = this.notes.get(note.keyHash) ?? []
    if (known.some(({ path }) => path === note.path)) return
    const all = [...known, note].sort((a, b) => a.time - b.time)
    const first = all.findLast(({ kind }) => kind === 'delete') ?? all[0]
    const kept = all.filter(each => each === first || each === all.at(-1))
    this.notes.set(note.keyHash, kept)
    await Promise.all(all.filter(each => !kept.includes(each)).map(removeNote))
    if (this.notes.size > this.maxKeys) await this.#makeRoom()
  }

  /** Forgets the key's changes up to this one, which the remote has had or has refused. */
  async settle({ keyHash, time }: Note): Promise<void> {
    const known = this.notes.get(keyHash) ?? []
    const later = known.filter(note => note.time > time)
    if (later.length > 0) this.notes.set(keyHash, later)
    else this.notes.delete(keyHash)
    await Promise.all(known.filter(note => !later.includes(note)).map(removeNote))
  }

  /** Gives up a tenth, so that this is rare. Deletes go last, because a push can make up for any other change. */
  async #makeRoom(): Promise<void> {
    const oldest = Array.from(this.notes.values(), notes => notes[notes.length - 1])
      .sort((a, b) => Number(a.kind === 'delete') - Number(b.kind === 'delete'))
      .slice(0, this.maxKeys / 10)
    oldest.forEach(this.onLost)
    await Promise.all(oldest.map(note => this.settle(note)))
  }
}
