// Keyv's own suite, which needs vitest. test/keyv.test.js runs it.
import { mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import Keyv from 'keyv'
import * as test from 'vitest'

const { KeyvHashkeep } = createRequire(import.meta.url)('../../dist/keyv.js')
const dir = mkdtempSync(join(tmpdir(), 'hashkeep-'))
const store = () => new KeyvHashkeep(dir)

test.afterAll(() => rmSync(dir, { recursive: true }))
keyvTestSuite(test, Keyv, store)
keyvIteratorTests(test, Keyv, store)
