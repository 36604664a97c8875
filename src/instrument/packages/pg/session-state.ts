/** What cancellations have left on one connection: a transaction that must not commit, and locks of no known holder. */
import type { Call } from "../../base/call.ts";
import { ignore } from "./internals.ts";
import type { Statement } from "./statement.ts";

export class SessionState {
  /** As of the last ReadyForQuery: "I" outside a transaction, "T" in one, and "E" in one that has failed. */
  status: string;
  /** The error of the first statement of this transaction that was stopped or refused. */
  #spoiledBy: Error | undefined = undefined;
  /** As after an error on the server, statements fail until a rollback, if only to a savepoint. */
  #failsStatements = false;
  /** The call that began the transaction. It is watched until the transaction ends. */
  #opener: Call | undefined = undefined;
  #openedAsCleanup = false;
  /** Whether a caller has been told that it has a session lock. */
  #hasKnownLock = false;
  /** "likely" after a statement that names a lock; "possible" after any other, which may have called a function. */
  #unknownLock: "likely" | "possible" | undefined = undefined;
  #triedToRelease = false;

  constructor(status: string) {
    this.status = status;
  }

  get isSpoiled(): boolean {
    return this.#spoiledBy !== undefined;
  }

  /** Whether a cancellation may be why the transaction is still open. */
  get needsRollback(): boolean {
    return this.status !== "I" && (this.isSpoiled || this.#openedAsCleanup || this.#opener?.stopped === true);
  }

  /** Whether the session's locks must go before another caller gets the connection. */
  get lockToRelease(): "likely" | "possible" | undefined {
    return this.#unknownLock === "possible" && this.#hasKnownLock ? undefined : this.#unknownLock;
  }

  /** Whether they can go at once, since nobody relies on any. It gives true once for each doubt. */
  takeEarlyRelease(): boolean {
    if (this.#unknownLock !== "likely" || this.#triedToRelease || this.#hasKnownLock) return false;
    return (this.#triedToRelease = this.status === "I");
  }

  locksReleased(): void {
    this.#unknownLock = undefined;
    this.#hasKnownLock = false;
  }

  /** A statement that would have run now was stopped or refused. */
  spoil(error: Error): void {
    if (this.status === "I") return;
    this.#spoiledBy ??= error;
    this.#failsStatements = true;
  }

  /** The error that `statement` must fail with instead of being sent. */
  objectionTo({ rules, isCleanup, refusal }: Statement): Error | undefined {
    if (refusal !== undefined || this.#spoiledBy === undefined) return refusal;
    const { steps, mayRefuse } = rules;
    const commit = steps.indexOf("commit");
    const commits = commit >= 0 && !steps.slice(0, commit).includes("rollback");
    if (!commits && !(this.#failsStatements && mayRefuse && commit < 0)) return undefined;
    if (isCleanup) return this.#spoiledBy;
    // This caller was not cancelled, so its error must not pass for a cancellation.
    const outcome = commits ? "was rolled back" : "must be rolled back";
    const message = `the transaction ${outcome}, because one of its statements did not finish: ${this.#spoiledBy.message}`;
    return Object.assign(new Error(message), { code: "25P02" });
  }

  /** The ReadyForQuery of `statement` has come. */
  record(statement: Statement | undefined, status: string): void {
    const wasOpen = this.status !== "I";
    this.status = status;
    if (statement === undefined) return;
    const { rules, call, failure, error } = statement;
    const restarted = !rules.isOrdinary && error === undefined && rules.steps.includes("rollback");
    if (wasOpen && (status === "I" || restarted)) this.transactionEnded();
    if (status !== "I" && (!wasOpen || restarted) && call !== undefined) this.#watchOpener(call, statement);
    if (!rules.isOrdinary || statement.stopped) this.#recordLocks(statement);
    if (this.#failsStatements && status === "T" && rules.steps.includes("rollback-to-savepoint")) {
      this.#failsStatements = false;
    }
    if (failure !== undefined) this.spoil(failure);
    else if (statement.stopped && status === "E") this.spoil(call!.error());
    if (statement.droppedBehind !== undefined) this.spoil(statement.droppedBehind);
  }

  transactionEnded(): void {
    this.#opener?.end();
    this.#opener = this.#spoiledBy = undefined;
    this.#failsStatements = this.#openedAsCleanup = false;
  }

  #watchOpener(call: Call, { isCleanup }: Statement): void {
    this.#opener = call;
    this.#openedAsCleanup = isCleanup;
    call.watch(ignore);
  }

  #recordLocks({ rules: { steps }, stopped, failure, query }: Statement): void {
    // The text is searched as well, for the body of a DO.
    const locks = steps.includes("lock") || (stopped && /advisory_lock/i.test(String(query.text)));
    if (locks && failure === undefined) this.#hasKnownLock = true;
    if (failure !== undefined) this.#unknownLock ??= "possible";
    // Even if it succeeded, its caller may be cancelled before it looks at the result.
    const mayHaveLocked = stopped && locks;
    // The server runs nothing in a failed transaction, not even an unlock.
    const failedToUnlock = steps.includes("unlock") && this.status === "E" && this.needsRollback;
    if (mayHaveLocked || failedToUnlock) [this.#unknownLock, this.#triedToRelease] = ["likely", false];
  }
}
