// `import` of `hashkeep/keyv`: the same class, and also as the default, which is how Keyv's adapters are imported.
export { KeyvHashkeep, KeyvHashkeep as default } from './keyv.js'
export type { KeyvHashkeepOptions, KeyvItem } from './keyv.js'
