/** What the statements before a query have left open, going by their text, in the order in which they were started. */
import type { Step } from "../../sql/statement.ts";
import { isUnreadFile, type Query } from "./query.ts";

export interface History {
  /** Whether the program may have sent a BEGIN of its own the same way, as it can with `reserve` or `max: 1`. */
  readonly afterBegin: boolean;
  /** Whether its pool may hold a session lock. */
  readonly afterLock: boolean;
  /** The query takes a lock, and was stopped. */
  forgetLock(): void;
}

class PoolRecord {
  readonly begun = new WeakSet<object>();
  transactions = 0;
  locks = 0;
}

const records = new WeakMap<object, PoolRecord>();
const NOTHING_OPEN: History = { afterBegin: false, afterLock: false, forgetLock() {} };

export function recordHistory(pool: object, query: Query, steps: readonly Step[]): History {
  let record = records.get(pool);
  if (record === undefined) records.set(pool, (record = new PoolRecord()));
  const { handler } = query;
  // A file has a handler of its own.
  const afterBegin = record.transactions > 0 && (isUnreadFile(query) || record.begun.has(handler));
  const afterLock = record.locks > 0;
  const forgetLock = (): void => void (record.locks = Math.max(record.locks - 1, 0));
  for (const step of steps) {
    if (step === "lock") record.locks++;
    else if (step === "unlock") forgetLock();
    else if (step === "commit" || step === "rollback") record.transactions -= Number(record.begun.delete(handler));
    else if (step === "begin" && query.options.onexecute === undefined && !record.begun.has(handler)) {
      record.begun.add(handler);
      record.transactions++;
    }
  }
  return afterBegin || record.locks > 0 ? { afterBegin, afterLock, forgetLock } : NOTHING_OPEN;
}
