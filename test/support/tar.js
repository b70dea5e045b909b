const { Header } = require('tar')

/** A tar archive of `{ path, type, body, linkpath }` members, with no check of what they say. */
function tarOf(members) {
  const blocks = members.flatMap(({ body = '', type = 'File', ...fields }) => {
    const content = Buffer.from(body)
    const header = new Header({ mode: 0o644, mtime: new Date(0), ...fields, type, size: content.length })
    header.encode()
    return [header.block, content, Buffer.alloc(-content.length & 511)]
  })
  return Buffer.concat([...blocks, Buffer.alloc(1024)])
}

module.exports = { tarOf }
