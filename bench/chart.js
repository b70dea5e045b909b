const [WIDTH, LABELS, BARS, LINE, TOP] = [720, 230, 420, 26, 44]

/** An SVG bar chart of how many times faster than cacache each row is, on a log scale. */
function chart(results) {
  const most = Math.max(...results.map(({ ratio }) => ratio), 10)
  const x = ratio => LABELS + (Math.log(Math.max(ratio, 1)) / Math.log(most)) * BARS
  const bottom = TOP + results.length * LINE
  const grid = [1, 2, 5, 10, 20, 50, 100]
    .filter(tick => tick <= most)
    .map(
      tick =>
        `<path d="M${x(tick).toFixed(1)} ${TOP - 4}V${bottom}" stroke="#ddd"/><text x="${x(tick).toFixed(1)}" y="${bottom + 16}" text-anchor="middle" fill="#666">${tick}x</text>`,
    )
  const bars = results.map(({ name, ratio }, index) => {
    const y = TOP + index * LINE
    return `<text x="${LABELS - 10}" y="${y + 14}" text-anchor="end">${name}</text>
<rect x="${LABELS}" y="${y}" width="${(x(ratio) - LABELS).toFixed(1)}" height="18" fill="#2f6fb3"/>
<text x="${(x(ratio) + 6).toFixed(1)}" y="${y + 14}">${ratio.toFixed(ratio < 10 ? 1 : 0)}x</text>`
  })
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 28}" font-family="sans-serif" font-size="13" fill="#222" role="img">
<rect width="100%" height="100%" fill="#fff"/>
<text x="${LABELS}" y="24" font-weight="bold">Times faster than cacache (log scale)</text>
${[...grid, ...bars].join('\n')}
</svg>
`
}

module.exports = { chart }
