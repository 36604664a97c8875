/**
 * The queue of a version 3 pool cannot be reached, so queries wait here instead, in front of it.
 *
 * Nothing is counted that could be miscounted, such as connections in use. The gate only keeps few of its queries in the
 * pool that have not reached a connection: one, and one more for each connection that may have to be opened. When one of
 * those reaches a connection or ends, the next goes in. A query that cannot be cancelled keeps its turn, and takes no room.
 */
import { queueMicrotask } from "../../../../base/real-timers.ts";
import { outsideScopes } from "../../../base/scopes.ts";
import { fixesOrder, StatementQueue } from "../statement-queue.ts";
import { type Pool, type Query3, TICKET } from "./internals.ts";

const poolHandlers = new WeakMap<object, boolean>();

/** A transaction's queries must never wait here. Only the pool's own handler turns queries away when the pool has ended. */
export function goesToPool({ handler }: Query3): boolean {
  if (!poolHandlers.has(handler)) poolHandlers.set(handler, String(handler).includes("CONNECTION_ENDED"));
  return poolHandlers.get(handler)!;
}

/** The pool would lose the connection that it gave such a query. */
function hasFailed(query: Query3): boolean {
  const ticket = query[TICKET];
  // Reading the property itself is taken to mean that the query is about to be built.
  const isCancelled = Object.getOwnPropertyDescriptor(query, "cancelled")?.value === true;
  return isCancelled || (ticket?.wait !== undefined && ticket.isWithdrawn);
}

export class Gate extends StatementQueue<Query3> {
  /** The connections that are known to be open. */
  readonly open = new Set<object>();
  readonly #pool: Pool;
  /** The queries that are in the pool and have not reached a connection. */
  readonly #ahead = new Set<Query3>();

  constructor(pool: Pool) {
    super();
    this.#pool = pool;
  }

  /** In place of the query's `handle`, which also calls the handler in a microtask. */
  start(query: Query3): void {
    query.executed = true;
    queueMicrotask(() => {
      if (hasFailed(query)) return;
      this.during(query[TICKET]?.wait, () => this.push(query));
      this.#feed();
    });
  }

  /** The query has reached a connection, or never will. The pool may be in the middle of its own work. */
  passed(query: Query3): void {
    if (this.#ahead.delete(query)) this.feedSoon();
  }

  feedSoon(): void {
    if (this.length > 0) outsideScopes(() => queueMicrotask(() => this.#feed()));
  }

  /** The pool is about to end, and will finish only the queries that it has. */
  flush(): void {
    for (let entry; (entry = this.waiters.oldest) !== undefined;) {
      this.waiters.delete(entry);
      this.#hand(entry.item);
    }
  }

  protected fixesOrder(query: Query3): boolean {
    return query[TICKET]?.takesLease !== true && fixesOrder(query, this.#pool.options?.max);
  }

  #feed(): void {
    const room = 1 + (this.#pool.options?.max ?? Infinity) - this.open.size;
    for (let entry; this.#ahead.size < room && (entry = this.next()) !== undefined;) {
      const query = entry.item;
      const wait = this.keepsOrder ? undefined : query[TICKET]?.wait;
      this.waiters.serve(entry);
      if (wait === undefined) this.#hand(query);
      else wait.receive(undefined, () => this.#hand(query));
    }
  }

  #hand(query: Query3): void {
    if (hasFailed(query)) return;
    if (query[TICKET] !== undefined) this.#ahead.add(query);
    query.handler(query);
  }
}
