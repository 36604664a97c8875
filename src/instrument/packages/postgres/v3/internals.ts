/** The members of postgres.js 3 that are used here. */
import type { PoolWait } from "../../../pools/pool-wait.ts";
import type { Query } from "../query.ts";
import type { PoolOptions } from "../route.ts";
import type { Gate } from "./gate.ts";
import type { Session3 } from "./session.ts";

export interface Query3 extends Query {
  /** `onexecute` is called as the query is written, unless the connection is full anyway. False makes it full. */
  options: { simple?: boolean; onexecute?: (connection: Connection) => unknown };
  /** The same function for all the queries of a pool. The package's own queries have none. */
  canceller?: ((query: Query3) => Promise<void>) | null;
  /** Set as it is written. */
  state: { pid: number; secret: number } | null;
  /** Whether it is the first of those that its connection has written. */
  active: boolean;
  cancelled: unknown;
  onlyDescribe?: boolean;
  [TICKET]?: Ticket;
}

/** Called when the connection is idle, in place of offering it to the pool. That of `reserve` has `release`. */
export type Lease = (() => unknown) & { release?: boolean };

/** A call of `reserve` that waits in the pool's queue. */
export interface Reservation {
  reserve(connection: Connection): void;
  reject?(error: unknown): void;
}

export interface Connection {
  reserved?: Lease | null;
  onclose?: ((error: Error) => void) | null;
  /** Writes the query. If that gives false the connection is full: it is given no more until it is idle. */
  execute: (query: Query3) => unknown;
  /** Opens the connection, again if it has closed, and then writes the query. */
  connect: (first: Query3 | Reservation | undefined) => void;
  /** Closes it when it is idle. */
  end: () => unknown;
  terminate(): void;
}

export interface Pool {
  /** Known once a query that can be cancelled has been built. */
  options?: PoolOptions;
  /** The handler of the pool's own `sql`, known once `begin` has been called. */
  handler?: unknown;
  /** From the first query that can be cancelled. */
  gate?: Gate;
}

export const TICKET: unique symbol = Symbol("asyncio-ts.ticket");

/** What is kept with a query that can be cancelled. */
export interface Ticket {
  readonly pool: Pool;
  readonly afterBegin: boolean;
  /** Whether it is the BEGIN of `sql.begin`. */
  readonly takesLease: boolean;
  /** Set if it may leave the gate, or be passed over there. */
  readonly wait: PoolWait<Query3> | undefined;
  session: Session3 | undefined;
  /** The lease under which it reached its connection. */
  lease: Lease | null;
  /** Whether it has been withdrawn, and has the text of a statement that fails. */
  isWithdrawn: boolean;
  isCopying: boolean;
}

/** Makes a query that has not been written into one simple statement. */
export function replaceText(query: Query3, text: string): void {
  Object.assign(query, { strings: [text], args: [], tagged: false });
  Object.assign(query, { cursorFn: undefined, onlyDescribe: false, streaming: false });
  query.options.simple = true;
}
