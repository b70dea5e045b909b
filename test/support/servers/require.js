/**
 * Options for `t.test` that skip it when `what` is not installed. With HASHKEEP_REQUIRE_SERVERS=1 this throws
 * instead, so that CI cannot pass by skipping.
 */
function needs(available, what, lack = 'is not installed') {
  if (available) return {}
  if (process.env.HASHKEEP_REQUIRE_SERVERS === '1') {
    throw new Error(`${what} ${lack}, and HASHKEEP_REQUIRE_SERVERS=1 forbids skipping its tests`)
  }
  return { skip: `${what} ${lack}` }
}

module.exports = { needs }
