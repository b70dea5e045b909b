// All that the command loads on first use, besides what a Cache does.
export const config = (): typeof import('../config') => require('../config')
export const place = (): typeof import('../remote/place') => require('../remote/place')
export const server = (): typeof import('../server/serve') => require('../server/serve')
export const manifest = (): { version: string } => require('../../package.json')

export const npm = (): typeof import('../npm') => require('../npm')
