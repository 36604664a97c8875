/** A transaction in which a statement was stopped or refused is *spoilt*: it cannot commit. */
import { type Query, stepsOf } from "./query.ts";

/** Takes the place of a statement that was withdrawn from a transaction, so that the server aborts that too. */
export const FAILING_STATEMENT = "SELECT 'asyncio-ts: a statement of this transaction was cancelled'::pg_catalog.int4";

/** It has no cancellation for a cause, since the COMMIT may be that of a caller who was not cancelled. */
export function rolledBackError(): Error {
  const message = "the transaction was rolled back, not committed, because one of its statements was cancelled";
  return Object.assign(new Error(message), { code: "ERR_TRANSACTION_CANCELLED" });
}

/** What the query would do to a transaction that is open. After a `rollback` or a `begin`, it is over. */
export function endingOf(query: Query): "commit" | "rollback" | "begin" | undefined {
  return stepsOf(query).find((step) => step === "commit" || step === "rollback" || step === "begin");
}

export function rollbackFor(commit: Query): string {
  return stepsOf(commit).at(-1) === "begin" ? "ROLLBACK AND CHAIN" : "ROLLBACK";
}

/** For a COMMIT in whose place a ROLLBACK is sent. */
export function failOnSuccess(commit: Query, error: Error): void {
  commit.resolve = () => commit.reject(error);
}
