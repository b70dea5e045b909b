// What comes along when JSON or YAML is copied from a web page, a chat or a word processor.

/** Quoted text and YAML comments may hold anything. */
const FREE_TEXT = /"(?:[^"\\\n]|\\.)*"|(?<=^|[\s[{,])'[^'\n]*'|(?<=^|[ \t])#.*/gm

const FAULTS: [RegExp, (found: string) => string][] = [
  [/^[ \t]*(```|~~~)/m, () => 'is a Markdown fence (```); delete the lines with the fences'],
  [
    /(?<=^|[\s,{}[\]"\d])\/[/*]/m,
    () => 'has a comment that starts with // or /*, which JSON and YAML do not allow; delete it',
  ],
  [/[\u00a0\u2007\u202f]/, found => `has a non-breaking space (${codePoint(found)}); replace it with a plain space`],
  [
    /[\u2000-\u200f\u2028\u2029\u205f\u2060\u3000\ufeff]/,
    found => `has an invisible character (${codePoint(found)}); delete it, or type a plain space`,
  ],
  [/[‘’“”„]/, found => `has a curly quote (${found}); replace it with a straight one`],
]

const codePoint = (char: string): string => `U+${char.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`

/** The likely reason why a text was refused, with its line; `undefined` if none shows. It never quotes the text. */
export function pastingFault(text: string): string | undefined {
  const bare = text.replace(FREE_TEXT, '""')
  for (const [pattern, explain] of FAULTS) {
    const found = pattern.exec(bare)
    if (found) return `line ${bare.slice(0, found.index).split('\n').length} ${explain(found[0])}`
  }
  return undefined
}
