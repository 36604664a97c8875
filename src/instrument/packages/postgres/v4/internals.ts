/** The members of postgres.js 4 that are used here. */
import type { PoolWait } from "../../../pools/pool-wait.ts";
import type { Query } from "../query.ts";
import type { PoolOptions } from "../route.ts";

export const WAIT: unique symbol = Symbol("asyncio-ts.wait");

export interface Query4 extends Query {
  handler: Query["handler"] & {
    options: PoolOptions & { no_subscribe?: unknown; open?: unknown; unref_sockets?: unknown };
    /** Takes it out of the pool's queue and rejects it, or else marks it `cancelled`. */
    cancel(query: Query): unknown;
  };
  parts?: Query4[] | undefined;
  /** Set just before it is given to the connection. */
  connection: Connection | undefined;
  settled: boolean;
  cancelled: boolean | undefined;
  build(): unknown;
  /** Called when the pool has given it to a connection. */
  onwrite?: (() => void) | null;
  [WAIT]?: PoolWait<Job>;
}

/** A query, or a request for a lease, in the pool's queue. */
export interface Job {
  q?: Query4;
  /** If it is set, the pool calls it in place of writing the query. */
  run?: (connection: Connection) => void;
  lease?: boolean;
  /** Of a lease. */
  resolve: (lease: { release: () => void }) => void;
  reject: (error: unknown) => void;
  timer?: NodeJS.Timeout | number | null;
  /** This library's own: sees that the query is not written to the connection that it is about to be given. */
  keepBack?: () => void;
}

/** The pool's queue. It also has a `length`. */
export interface Waiting {
  push: (this: Waiting, job: Job) => unknown;
  peek: () => Job | undefined;
  shift: () => Job | undefined;
  /** Empties it. */
  take: () => Job[];
  remove: (this: Waiting, matches: (job: Job) => boolean) => boolean;
}

/** One request to the server, and its answer. */
export interface Exchange {
  query: Query4 | null;
  /** The query of a `describe`. */
  for: Query4 | null;
  batch: { query: Query4 } | null;
  /** If it throws on a leased connection, a statement that fails is sent instead. */
  write(): unknown;
}

export interface Connection {
  host: string | null;
  port: number;
  backend: { pid: number; secret: number | Uint8Array };
  /** Written, and not yet answered. */
  sent: Exchange[];
  /** Not yet written. */
  pending: Exchange[];
  /** `"I"` outside a transaction. */
  status: string;
  /** While it is above 0, nothing is written and the pool passes the connection over. */
  cancelling: number;
  /** Set while `begin` or `reserve` has it. */
  lease: object | null;
  /** The pool closes it when it is next free. */
  retiring: boolean;
  closing: boolean;
  closed: Error | null;
  send: (query: Query4) => void;
  simple: (query: Query4, text: string) => void;
  batch: (query: Query4, parts: Query4[]) => void;
  ref(): void;
  unref(): void;
  destroy(): void;
}

export function ownerOf(exchange: Exchange): Query4 | null {
  return exchange.batch?.query ?? exchange.query ?? exchange.for;
}
