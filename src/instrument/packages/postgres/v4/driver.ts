import type { Call } from "../../../base/call.ts";
import type { Patches } from "../../../base/patches.ts";
import type { Driver, Session } from "../driver.ts";
import type { History } from "../history.ts";
import { emptyPool, type Factory, queryPrototypeOf } from "../reach.ts";
import { FAILING_STATEMENT, rollbackFor } from "../transaction.ts";
import { guardOf, neverWrite } from "./guard.ts";
import { type Connection, ownerOf, type Query4 } from "./internals.ts";
import { Session4 } from "./session.ts";
import { cancelWait, expectWait, patchWaits } from "./waits.ts";

const ALONE: unique symbol = Symbol("asyncio-ts.alone");
const ALWAYS = "always";

interface Flagged {
  alone?: unknown;
  [ALONE]?: unknown;
}

/**
 * The pool gives a query that is `alone` an idle connection, and writes nothing behind it. But it also sets the flag, so
 * an accessor keeps ours. That is on the prototype, since one of a query's own would make all its properties slow.
 */
function keepAloneFlags(prototype: Flagged, patches: Patches): void {
  Object.defineProperty(prototype, "alone", {
    get(this: Flagged) {
      return this[ALONE];
    },
    set(this: Flagged, value: unknown) {
      if (this[ALONE] !== ALWAYS) this[ALONE] = value;
    },
    configurable: true,
  });
  patches.onUndo(() => delete prototype.alone);
}

function keepAlone(query: Flagged): void {
  // One that was made before the accessor has a flag of its own.
  if (Object.hasOwn(query, "alone")) delete query.alone;
  query[ALONE] = ALWAYS;
}

/** Calls `see` just before the query is given to a connection. */
function beforeConnection(query: Query4, see: (connection: Connection) => void): void {
  const set = (value: Connection): void => {
    Object.defineProperty(query, "connection", { value, writable: true });
    see(value);
  };
  Object.defineProperty(query, "connection", { get: () => undefined, set });
}

export class Driver4 implements Driver {
  /** The queries of a pool's one connection that follow a BEGIN of the program's own. */
  readonly #afterBegin = new WeakSet<Query4>();

  constructor(factory: Factory, patches: Patches) {
    // Earlier ones cannot hold a connection while a cancel request is out. What shows it here is the `onerror` of `listen`.
    if (emptyPool(factory).listen.length < 4) throw new TypeError("of version 4, only 4.3 is supported");
    keepAloneFlags(queryPrototypeOf(factory) as Flagged, patches);
    patchWaits(factory, patches);
  }

  enter({ handler: { options } }: Query4): object | undefined {
    // Only the private pools of `listen` and `subscribe` have this option.
    return options === undefined || options.no_subscribe ? undefined : options;
  }

  prepare(query: Query4, history: History, call: Call | undefined): void {
    if (call === undefined) return;
    // The parts of a batch are answered together, so none may wait for the one before it.
    keepAlone((query.parts?.at(-1) ?? query) as Flagged);
    if (history.afterBegin && query.handler.options.max === 1) this.#afterBegin.add(query);
    else expectWait(query, call);
  }

  withdraw(query: Query4): boolean {
    const { connection } = query;
    if (connection !== undefined) {
      const waiting = connection.pending.find((exchange) => ownerOf(exchange) === query);
      if (waiting === undefined || connection.sent.some((exchange) => ownerOf(exchange) === query)) return false;
      neverWrite(waiting, new Error("the query was withdrawn"));
      guardOf(connection).spoil(connection.pending.indexOf(waiting) + 1);
      return true;
    }
    if (this.#afterBegin.has(query)) {
      // It keeps its place in the queue, so that the transaction is spoilt before its COMMIT comes.
      beforeConnection(query, (reached) => guardOf(reached).replace(query, FAILING_STATEMENT).spoil());
      return true;
    }
    // A query that cannot be built fails in the pool at once, and on a leased connection in its turn.
    (query.parts?.[0] ?? query).build = () => {
      throw new Error("the query was withdrawn");
    };
    beforeConnection(query, (reached) => guardOf(reached).spoil());
    if (query.executed) cancelWait(query);
    return true;
  }

  rollBackInstead(query: Query4): void {
    beforeConnection(query, (reached) => guardOf(reached).replace(query, rollbackFor(query)));
  }

  sessionOf(query: Query4): Session | undefined {
    const connection = query.connection!;
    const { sent, pending, lease } = connection;
    const isAlone = sent.length > 0 && sent.every((exchange) => ownerOf(exchange) === query);
    // Closing the connection would fail whatever waits on it. Under a lease, that is the same holder's.
    const mayWait = pending.every((exchange) => lease !== null && ownerOf(exchange) !== query);
    const canHold = typeof connection.cancelling === "number";
    if (!isAlone || !mayWait || !canHold || connection.closed !== null) return undefined;
    // Or the package would take the stop for a stale plan, and send the statement again.
    query.cancelled = true;
    return new Session4(connection, query);
  }

  spoilTransaction({ connection }: Query4): void {
    if (connection !== undefined) guardOf(connection).spoil(0);
  }

  followCopy(query: Query4): void {
    query.settled = false;
  }
}
