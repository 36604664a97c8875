/**
 * One query of a caller that can be cancelled.
 *
 * Until it is written it can be withdrawn. After that its caller learns what the server did: it gets the result if the
 * statement finished, and the cancellation if it was stopped. Only if the server does not say within about a second does the
 * caller get the cancellation anyway, with a message that says so.
 */
import { clearTimeout, setImmediate, setTimeout } from "../../../base/real-timers.ts";
import type { Call } from "../../base/call.ts";
import { inCallersScope, outsideScopes } from "../../base/scopes.ts";
import { StatementCanceller } from "../../sql/postgresql-cancel.ts";
import { Copy, isStream } from "./copy.ts";
import { Cursor, type CursorOwner } from "./cursor.ts";
import type { Driver, Session } from "./driver.ts";
import type { History } from "./history.ts";
import { forgetOrigin } from "./own-query.ts";
import { changesRows, isUnreadFile, type Query, stepsOf, type Treatment, treatmentOf, whenRead } from "./query.ts";
import { failOnSuccess } from "./transaction.ts";

/** Milliseconds between looks at a statement that was written behind another caller's. */
const LOOK_AGAIN = 10;
const HOLDS_LOCK =
  "SELECT pg_catalog.count(*) FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()";

export class WatchedQuery implements CursorOwner {
  readonly #query: Query;
  readonly #call: Call;
  readonly #driver: Driver;
  readonly #history: History;
  /** The package's own. */
  #resolve!: Query["resolve"];
  #reject!: Query["reject"];
  /** If nobody awaits the query, the scope in which it is rejected says whose cancellation went unhandled. */
  readonly #cancel = inCallersScope((error: Error) => this.#reject.call(this.#query, error));
  #cursor: Cursor | undefined = undefined;
  #copy: Copy | undefined = undefined;
  #canceller: StatementCanceller | undefined = undefined;
  /** While it is held. */
  #session: Session | undefined = undefined;
  #reusable: boolean | undefined = undefined;
  #nextLook: NodeJS.Timeout | undefined = undefined;
  /** Whether the server has nothing more to do for it. */
  #ended = false;
  /** Whether it has been failed from here, so that what the package says of it no longer counts. */
  #failed = false;
  #mayHaveLock = false;

  constructor(query: Query, call: Call, driver: Driver, history: History) {
    this.#query = query;
    this.#call = call;
    this.#driver = driver;
    this.#history = history;
  }

  start(treatment: Treatment): void {
    const query = this.#query;
    const refusal = this.#call.refusal();
    if (treatment === "commit") {
      if (refusal === undefined) return;
      this.#driver.rollBackInstead(query);
      return failOnSuccess(query, refusal);
    }
    this.takeOverSettling();
    if (refusal !== undefined) {
      return isUnreadFile(query) ? whenRead(query, () => this.#refuse(refusal)) : this.#refuse(refusal);
    }
    if (query.cursorFn !== undefined) this.#cursor = new Cursor(query, this);
    this.#call.watch(() => this.#stop());
  }

  takeOverSettling(): void {
    const query = this.#query;
    if (query.resolve === this.#onResolve) return;
    [this.#resolve, this.#reject] = [query.resolve, query.reject];
    [query.resolve, query.reject] = [this.#onResolve, this.#onReject];
  }

  deliver(): Error {
    return this.#call.fail();
  }

  fetched(isLast: boolean): boolean {
    const isInterrupted = this.#canceller !== undefined;
    if (isLast) this.#call.end();
    // Ending the cursor would commit the rows that it has changed.
    else if (isInterrupted && changesRows(this.#query)) this.#session?.discard();
    // By then the package has written the message that ends the exchange.
    if (isLast || isInterrupted) setImmediate(() => this.#end());
    return !isInterrupted;
  }

  abortCursor(): Error {
    this.#driver.spoilTransaction(this.#query);
    return this.#call.error();
  }

  readonly #onResolve = (result: unknown): void => {
    if (this.#query.streaming === true && this.#copy === undefined && isStream(result)) {
      this.#copy = new Copy(result, (error) => (this.#canceller?.caused(error) === true ? this.#abortError() : error));
      if (this.#canceller !== undefined) this.#stopCopy();
      if (this.#failed) this.#cancel(this.#call.fail());
      else this.#resolve.call(this.#query, result);
      return this.#driver.followCopy(this.#query);
    }
    this.#end();
    if (!this.#failed) this.#resolve.call(this.#query, result);
  };

  readonly #onReject = (error: unknown): void => {
    const isOurs = this.#call.stopped && (error === this.#call.error() || this.#canceller?.caused(error) === true);
    if (isOurs && !this.#failed) this.#failWritten();
    if (this.#cursor?.hasRows === true) this.#driver.cursorFailed?.(this.#query);
    this.#end(error);
    if (!this.#failed) this.#reject.call(this.#query, error);
  };

  #refuse(error: Error): void {
    this.#withdraw();
    // After a turn of the loop, or a program that retries at once would never let it turn.
    outsideScopes(() => setImmediate(() => this.#cancel(error)));
  }

  #withdraw(): boolean {
    // The package may settle it inside this call.
    this.#failed = true;
    this.#failed = this.#driver.withdraw(this.#query);
    if (this.#failed && stepsOf(this.#query).includes("lock")) this.#history.forgetLock();
    return this.#failed;
  }

  #stop(): void {
    const query = this.#query;
    if (this.#ended) return;
    // Until then it has no place in its transaction, whose COMMIT could overtake it.
    if (isUnreadFile(query)) return whenRead(query, () => this.#stop());
    forgetOrigin(query);
    if (this.#cursor?.hasRows === true) {
      // Its changes are all made by now, and ending it early would commit them.
      if (changesRows(query)) return;
      if (this.#cursor.isBetweenFetches) return this.#cursor.stopBetweenFetches();
    }
    if (this.#withdraw()) return this.#cancel(this.#abortError());
    // The text of a file is known only now.
    const steps = stepsOf(query);
    if (treatmentOf(query, steps) !== "interrupt") return;
    const session = this.#driver.sessionOf(query);
    if (session === undefined) return void (this.#nextLook = setTimeout(() => this.#stop(), LOOK_AGAIN));
    // Only closing the connection frees a lock that was granted as the statement stopped, and that would free others.
    if (steps.includes("lock") && session.isOnlyOne && this.#history.afterLock) return;
    this.#session = session;
    this.#canceller = new StatementCanceller(session.backend, (reusable) => this.#onVerdict(reusable));
    session.hold(() => {
      this.#session = undefined;
      this.#canceller!.connectionClosed();
    });
    if (this.#copy !== undefined) this.#stopCopy();
  }

  #stopCopy(): void {
    if (!this.#copy!.isComplete) this.#failWritten();
  }

  #abortError(): Error {
    const reachesCaller = this.#copy?.hasErrorListener ?? this.#cursor?.isAwaited ?? true;
    return reachesCaller ? this.#call.fail() : this.#call.error();
  }

  #failWritten(): void {
    this.#failed = true;
    this.#driver.spoilTransaction(this.#query);
    this.#mayHaveLock = stepsOf(this.#query).includes("lock");
    if (this.#mayHaveLock) this.#history.forgetLock();
    if (this.#copy === undefined) this.#cancel(this.#abortError());
    else this.#copy.fail(this.#abortError());
  }

  #end(error?: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#driver.ended?.(this.#query);
    this.#call.end();
    if (!this.#call.stopped) return;
    clearTimeout(this.#nextLook);
    this.#canceller?.statementEnded(error);
    if (this.#reusable === false) this.#release();
  }

  #onVerdict(reusable: boolean): void {
    this.#reusable = reusable;
    if (reusable) return void this.#releaseUnlessLocked();
    if (!this.#ended && !this.#failed) {
      this.#call.unconfirmed();
      this.#failWritten();
    }
    this.#session?.discard();
    if (this.#ended) this.#release();
  }

  async #releaseUnlessLocked(): Promise<void> {
    if (this.#mayHaveLock) {
      const locks = await this.#session?.backend.selectText(HOLDS_LOCK).catch(() => undefined);
      if (locks !== "0") this.#session?.retire();
    }
    this.#release();
  }

  #release(): void {
    const session = this.#session;
    this.#session = undefined;
    session?.release();
  }
}
