// Runs publint, for which every warning is an error.
import { publint } from 'publint'
import { formatMessage } from 'publint/utils'

// It fears that bundlers disagree on whether the default import is `exports` or `exports.default`. Here those are one object.
const HARMLESS = 'CJS_WITH_ESMODULE_DEFAULT_EXPORT'

const { messages, pkg } = await publint({ level: 'warning' })
const faults = messages.filter(({ code }) => code !== HARMLESS)
for (const fault of faults) console.error(formatMessage(fault, pkg))
process.exitCode = faults.length > 0 ? 1 : 0
