import type { Call } from "../../../base/call.ts";
import { PoolWait } from "../../../pools/pool-wait.ts";
import type { Driver, Session } from "../driver.ts";
import type { History } from "../history.ts";
import { forgetOrigin } from "../own-query.ts";
import { emptyPool, type Factory } from "../reach.ts";
import { FAILING_STATEMENT, rollbackFor } from "../transaction.ts";
import { learnOptions, revealConnection } from "./discovery.ts";
import { Gate, goesToPool } from "./gate.ts";
import { type Connection, type Pool, type Query3, replaceText, TICKET, type Ticket } from "./internals.ts";
import { sessionOf } from "./session.ts";

/** A connection must be known before a query that can be cancelled could be written behind another. */
function register(connection: Connection): boolean {
  sessionOf(connection);
  return true;
}

export class Driver3 implements Driver {
  readonly #pools = new WeakMap<object, Pool>();
  readonly #builderPrototype: object;

  constructor(factory: Factory) {
    const sql = emptyPool(factory);
    if (!("canceller" in sql.unsafe(""))) throw new TypeError("its queries are not those of version 3.4");
    this.#builderPrototype = Object.getPrototypeOf(sql([])) as object;
  }

  enter({ canceller }: Query3): Pool | undefined {
    if (!canceller) return undefined;
    let pool = this.#pools.get(canceller);
    if (pool === undefined) this.#pools.set(canceller, (pool = {}));
    return pool;
  }

  prepare(query: Query3, { afterBegin }: History, call: Call | undefined): void {
    const pool = this.enter(query)!;
    const { onexecute: takeLease } = query.options;
    if (takeLease !== undefined) pool.handler = query.handler;
    if (call === undefined) return void (query.options.onexecute ??= register);
    pool.gate ??= new Gate(pool);
    const ticket: Ticket = {
      pool,
      afterBegin,
      takesLease: takeLease !== undefined,
      wait: goesToPool(query) && !afterBegin ? new PoolWait(call) : undefined,
      session: undefined,
      lease: null,
      isWithdrawn: false,
      isCopying: false,
    };
    query[TICKET] = ticket;
    if (pool.options === undefined) learnOptions(query, this.#builderPrototype, (options) => (pool.options = options));
    revealConnection(query, (connection) => {
      sessionOf(connection).wrote(query);
      return takeLease !== undefined && !ticket.isWithdrawn && takeLease(connection);
    });
  }

  start(query: Query3): boolean {
    const gate = this.enter(query)?.gate;
    if (gate === undefined || query.executed || !goesToPool(query)) return false;
    gate.start(query);
    return true;
  }

  ended(query: Query3): void {
    query[TICKET]!.pool.gate!.passed(query);
  }

  withdraw(query: Query3): boolean {
    const ticket = query[TICKET]!;
    if (query.state !== null) return false;
    ticket.isWithdrawn = true;
    ticket.wait?.leave();
    forgetOrigin(query);
    // If it is on its way to a connection it must be written all the same, or the pool loses that connection.
    replaceText(query, FAILING_STATEMENT);
    const { handler: poolsHandler = query.handler } = ticket.pool;
    // In a transaction it keeps its place, so that the transaction is spoilt before its COMMIT comes.
    if (ticket.afterBegin || query.handler !== poolsHandler) return true;
    if (!query.executed) query.executed = true;
    else if (ticket.session?.remove(query) !== true) query.canceller?.(query).catch(() => {});
    query.cancelled = null;
    return true;
  }

  rollBackInstead(query: Query3): void {
    replaceText(query, rollbackFor(query));
  }

  sessionOf(query: Query3): Session | undefined {
    const { session, pool, isCopying } = query[TICKET]!;
    return (query.active || isCopying) && pool.options !== undefined
      ? session?.running(query, pool.options)
      : undefined;
  }

  spoilTransaction(query: Query3): void {
    query[TICKET]!.session?.spoil(query);
  }

  cursorFailed(query: Query3): void {
    query[TICKET]!.session?.resetRowCount(query);
  }

  followCopy(query: Query3): void {
    query[TICKET]!.isCopying = true;
  }
}
