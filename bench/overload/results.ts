import type { Kind } from "./service.ts";

export const RESULTS_FILE = "bench/overload/results.json";
/** As multiples of capacity. */
export const LOADS = [0.5, 1, 1.5, 3, 10];

export const CONTENDERS = {
  serveHttp: "`serveHttp` with `timeout`",
  underPressure: "@fastify/under-pressure, watching the pool",
  timeouts: "`handlerTimeout` and pg's timeouts",
  plain: "Plain Fastify",
} satisfies Partial<Record<Kind, string>>;

export type Contender = keyof typeof CONTENDERS;

export interface Outcome {
  /** For each of `LOADS`: answers in time, as a share of capacity. */
  inTime: number[];
  /** Seconds that the median answer in time took, under the highest load. */
  median: number | null;
  /** The share of requests answered in time, from one deadline after the load has dropped to half of capacity. */
  afterwards: number;
  /** The share of the other requests answered in time, while 30% wait for a hung upstream. */
  besideHung: number;
  /** Bytes by which the heap grew in the second half of the highest load. */
  heapGrowth: number;
}

export interface OverloadResults {
  setup: string;
  /** Plain Fastify's answers a second. */
  capacity: number;
  /** The capacity of `serveHttp` with a `timeout`, over that without. */
  withTimeout: number;
  /** Seconds from the first service's deadline until the last of the three has stopped: the worst of several. */
  chain: number;
  outcomes: Record<Contender, Outcome>;
}
