// `GET /metrics`, in Prometheus's text format. No label holds a key or a token.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { performance } from 'node:perf_hooks'
import { Cache } from '../cache/cache'
import { readCounter } from '../maintain/size-counter'

const BOUNDS_S = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, Infinity]

type Sample = [suffix: string, value: number]

function family(name: string, type: string, help: string, samples: Sample[]): string {
  const lines = samples.map(([suffix, value]) => `hashkeep_${name}${suffix} ${value}\n`)
  return `# HELP hashkeep_${name} ${help}\n# TYPE hashkeep_${name} ${type}\n${lines.join('')}`
}

export class Metrics {
  /** By labels. */
  readonly #requests = new Map<string, number>()
  readonly #durations = BOUNDS_S.map(() => 0)
  #seconds = 0
  #underWay = 0

  constructor(private readonly cache: Cache) {}

  watch({ method }: IncomingMessage, response: ServerResponse): void {
    const began = performance.now()
    this.#underWay++
    response.once('close', () => {
      const labels = `{method="${method}",status="${response.writableFinished ? response.statusCode : 'cut'}"}`
      const seconds = (performance.now() - began) / 1000
      this.#requests.set(labels, (this.#requests.get(labels) ?? 0) + 1)
      BOUNDS_S.forEach((bound, at) => seconds <= bound && this.#durations[at]++)
      this.#seconds += seconds
      this.#underWay--
    })
  }

  async text(): Promise<string> {
    const { hits, misses, puts, deletes, evictions, bytesRead, bytesWritten, remotes } = this.cache.stats
    const { root, settings } = this.cache.keyspace.shared
    const counter = (name: string, help: string, value: number): string =>
      family(`${name}_total`, 'counter', help, [['', value]])
    const gauge = (name: string, help: string, value: number | undefined): string =>
      value === undefined ? '' : family(name, 'gauge', help, [['', value]])
    const buckets = BOUNDS_S.map((bound, at): Sample => [
      `_bucket{le="${bound === Infinity ? '+Inf' : bound}"}`,
      this.#durations[at],
    ])
    return [
      family('requests_total', 'counter', 'Requests that have ended.', [...this.#requests]),
      family('request_duration_seconds', 'histogram', 'How long requests took.', [
        ...buckets,
        ['_sum', this.#seconds],
        ['_count', this.#durations[BOUNDS_S.length - 1]],
      ]),
      gauge('requests_in_flight', 'Requests under way.', this.#underWay),
      counter('hits', 'Reads of a key that found a value.', hits),
      counter('misses', 'Reads of a key that found none.', misses),
      counter('puts', 'Values stored.', puts),
      counter('deletes', 'Keys deleted.', deletes),
      counter('evictions', 'Entries that maintenance removed.', evictions),
      counter('read_bytes', 'The sizes of the hits.', bytesRead),
      counter('written_bytes', 'The sizes of the values stored.', bytesWritten),
      counter(
        'remote_errors',
        "Failed calls to the cache's own remotes.",
        remotes.reduce((total, { errors }) => total + errors, 0),
      ),
      gauge('size_bytes', 'Disk use, as it is estimated under a size limit.', await readCounter(root)),
      gauge('max_size_bytes', 'The size limit.', settings.maxSize),
    ].join('')
  }
}
