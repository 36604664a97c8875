/** What differs between the major versions of postgres.js. */
import type { Call } from "../../base/call.ts";
import type { Backend } from "../../sql/postgresql-cancel.ts";
import type { History } from "./history.ts";
import type { Query } from "./query.ts";

/** A connection on which one statement is running, with nothing written behind it. */
export interface Session {
  readonly backend: Backend;
  /** Whether it is the only connection that its pool may have, so that all callers share its locks. */
  readonly isOnlyOne: boolean;
  /** Until `release`, nothing is written to it but `backend.selectText`. `onClose` is called if it closes meanwhile. */
  hold(onClose: () => void): void;
  /** Call it once the statement has ended. */
  release(): void;
  /** It is closed instead of going back to its pool. Its present holder may go on using it. */
  retire(): void;
  /** It is closed as soon as that is safe, even if the statement is running. */
  discard(): void;
}

export interface Driver {
  /** Gives an object that stands for the query's pool, or nothing if the query is the package's own. */
  enter(query: Query): object | undefined;
  /** Called before the package sees a query. One with a `call` can be stopped, and is kept apart from others on its connection. */
  prepare(query: Query, history: History, call: Call | undefined): void;
  /** Called in no scope. Gives true if it has taken the place of the query's `handle`. */
  start?(query: Query): boolean;
  /** A query that was prepared with a `call` has been settled. */
  ended?(query: Query): void;
  /**
   * If the query has not been written, sees that it never is and that its transaction cannot commit, and gives true.
   * The package may still settle it, with anything.
   */
  withdraw(query: Query): boolean;
  /** Sends a ROLLBACK in place of a COMMIT that the package has not seen yet. */
  rollBackInstead(query: Query): void;
  /** The connection of a query that has been written, if a cancel request can hit nothing else now. */
  sessionOf(query: Query): Session | undefined;
  /** The query has been written and stopped. If it was part of a transaction, that cannot commit. */
  spoilTransaction(query: Query): void;
  /** A cursor that has given rows has failed, perhaps because its callback threw. */
  cursorFailed?(query: Query): void;
  /** The query has given its COPY stream. Makes the package settle it again when the statement ends. */
  followCopy(query: Query): void;
}
