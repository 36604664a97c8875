/** One call of `client.query`: what may be done to it, and how its caller is told. */
import { nextTick } from "../../../base/real-timers.ts";
import { inheritedScope } from "../../../core/current.ts";
import type { Call } from "../../base/call.ts";
import { classify, type Statement as Meaning, type Step } from "../../sql/statement.ts";
import { type Connection, override, type Query } from "./internals.ts";

/** What a text does, and so what a cancellation may do to it. */
export interface Rules extends Meaning {
  readonly mayRefuse: boolean;
  readonly mayStop: boolean;
}

const ORDINARY: Rules = { ...classify("SELECT 1", "postgresql"), mayRefuse: true, mayStop: true };

export function rulesFor(text: unknown): Rules {
  const meaning = classify(text, "postgresql");
  const { steps, isOrdinary, isBatch, mustRun } = meaning;
  if (isOrdinary && !isBatch) return ORDINARY;
  const has = (step: Step): boolean => steps.includes(step);
  const commit = steps.indexOf("commit");
  const cleansUp = has("unlock") || has("rollback") || has("rollback-to-savepoint") || has("commit-prepared");
  const isProtected = mustRun || (cleansUp && commit < 0);
  return {
    ...meaning,
    mayRefuse: !isProtected && !has("unlock") && (commit >= 0 || !has("begin")),
    // Work that leads up to a final COMMIT stops whole. Anything after a COMMIT would stop with that half done.
    mayStop: !isProtected && !cleansUp && (commit < 0 || (commit > 0 && commit === steps.length - 1 && has("work"))),
  };
}

const QUERY_CANCELED = "57014";
/** The statements that cannot commit part of their work, as `CALL` and `VACUUM` can. */
const IS_ATOMIC = /^\s*(?:select|insert|update|delete|merge|with|values)\b/i;
/** As many as the cancel requests that are made for one statement. */
const MOST_REPEATS = 3;

/** The errors that stopped statements have failed with. */
const failures = new WeakSet<object>();

/** Whether `error` is one of those, and so says nothing against its connection. */
export function isStopError(error: unknown): boolean {
  return failures.has(error as object);
}

/** A property, since a WeakMap keyed by every query doubles the collector's work. */
export const STATEMENT: unique symbol = Symbol("statement");

/** The latest use of `query`, which the program may submit more than once. */
export function statementOf(query: Query): Statement | undefined {
  return (query as { [STATEMENT]?: Statement })[STATEMENT];
}

/** The call of `client.query` or `pool.query`, and whether its scope had been cancelled already. */
export interface Origin {
  readonly call: Call;
  readonly isCleanup: boolean;
}

export function originOf(call: Call | undefined): Origin | undefined {
  return call && { call, isCleanup: (inheritedScope()?.nearestOpen()?.cancelling() ?? 0) > 0 };
}

export class Statement {
  readonly rules: Rules;
  readonly call: Call | undefined;
  /** Whether it was made in a scope that had been cancelled already. */
  readonly isCleanup: boolean;
  query!: Query;
  connection!: Connection;
  /** Whether it has been written, and its ReadyForQuery has not come. */
  inFlight = false;
  /** What the server or pg failed it with. */
  error: unknown = undefined;
  /** What a cancellation failed it with. From then on the server's messages no longer reach its caller. */
  failure: Error | undefined = undefined;
  /** For a COMMIT that was refused. */
  refusal: Error | undefined = undefined;
  /** The error of a statement that was to follow this one, and was never sent. */
  droppedBehind: Error | undefined = undefined;
  isToRepeat = false;
  #repeatsLeft: number | undefined = undefined;
  #handleError: Query["handleError"] | undefined = undefined;

  constructor(rules: Rules, origin?: Origin) {
    this.rules = rules;
    this.call = origin?.call;
    this.isCleanup = origin?.isCleanup === true;
  }

  /** Whether it has been told to stop. It may succeed all the same. */
  get stopped(): boolean {
    return this.rules.mayStop && this.call?.stopped === true;
  }

  /** Whether closing the connection would lose work of a caller who was not cancelled. */
  get needsConnection(): boolean {
    const { mustRun, steps } = this.rules;
    return !this.isCleanup && (!mustRun || steps.includes("begin") || steps.includes("commit-prepared"));
  }

  /** Whether it ends with no help from the program, as a cursor does not. */
  get endsByItself(): boolean {
    return true;
  }

  /** Milliseconds to wait before a cancel request, if the server is likely to stop without one. */
  get pauseBeforeRequest(): number | undefined {
    return undefined;
  }

  /**
   * A cancel request that was meant for an earlier statement may stop this one. Outside a transaction the server then
   * rolls back all of it, so that error is kept from the caller, and `isToRepeat` is set.
   */
  repeatIfCancelled(): void {
    const { text, rows } = this.query;
    if (!this.endsByItself || !this.rules.isOrdinary || this.rules.isBatch || rows) return;
    if (!IS_ATOMIC.test(String(text))) return;
    this.#repeatsLeft ??= MOST_REPEATS;
    this.#watchErrors();
  }

  attach(query: Query, connection: Connection): void {
    this.query = query;
    (query as { [STATEMENT]?: Statement })[STATEMENT] = this;
    this.connection = connection;
    if (this.call !== undefined) this.#watchErrors();
  }

  #watchErrors(): void {
    if (this.#handleError !== undefined) return;
    const { query } = this;
    const handleError = (this.#handleError = query.handleError);
    query.handleError = (error) => {
      if (this.receiveError(error)) handleError.call(query, error, this.connection);
    };
  }

  /** It has been told to stop while in flight. Gives whether the server is sure to end it with no cancel request. */
  interrupt(): boolean {
    return false;
  }

  /** Fails it for its cancelled caller. */
  abort(): void {
    // After its `query_timeout`, nobody is waiting any more.
    if (this.failure === undefined) this.fail(this.error === undefined ? this.call!.fail() : this.call!.error());
  }

  /** As `abort`, while the server may still be running it. */
  abandon(): void {
    if (this.failure === undefined && this.error === undefined) this.call!.unconfirmed();
    this.abort();
  }

  fail(error: Error): void {
    if (this.failure !== undefined) return;
    this.failure = error;
    failures.add(error);
    this.call?.end();
    if (this.error !== undefined) return;
    try {
      this.deliver(error);
    } catch (thrown) {
      // The program's callback threw. As in pg that is an uncaught exception, but the connection stays in order.
      nextTick(() => {
        throw thrown;
      });
    }
  }

  /** Gives whether the error goes on to the query. */
  protected receiveError(error: unknown): boolean {
    if ((error as { code?: unknown } | null)?.code === QUERY_CANCELED) {
      if (this.stopped) this.abort();
      else if (this.#prepareRepeat(error as Error)) return false;
    }
    this.error = error;
    if (!this.inFlight) this.call?.end();
    return this.failure === undefined;
  }

  #prepareRepeat({ message }: Error): boolean {
    const result = this.query._result;
    if (!this.#repeatsLeft || /timeout/i.test(message) || result?.command !== null) return false;
    this.#repeatsLeft--;
    result.rows = [];
    return (this.isToRepeat = true);
  }

  protected deliver(error: Error): void {
    const { query } = this;
    const { callback } = query;
    override(query, "handleReadyForQuery", () => {});
    query.callback = () => {};
    callback?.call(query, error);
  }
}
