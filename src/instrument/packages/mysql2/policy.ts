/** What may be done to a statement, judged by its text. */
import { classify, type Dialect, type Step } from "../../sql/statement.ts";
import { Tokens } from "../../sql/tokens.ts";
import type { Connection } from "./internals.ts";

/** What becomes of a statement in a transaction that may not commit. */
export type Remedy =
  | "run"
  /** It ends the transaction, if it succeeds. */
  | "run-rollback"
  /** `BEGIN` would commit the transaction, so a rollback goes first. */
  | "roll-back-and-run"
  /** So would `UNLOCK TABLES`. An empty transaction then stands in for it, so that its `COMMIT` still fails. */
  | "empty-and-run"
  /** `SET autocommit` is a commit, so it fails, but the next user of the connection needs the setting back. */
  | "empty-run-and-fail"
  | "roll-back-and-fail"
  | "fail"
  /** It both commits and releases a lock. */
  | "close";

export interface Policy {
  readonly steps: readonly Step[];
  readonly mayRefuse: boolean;
  readonly mayKill: boolean;
}

const NO_BACKSLASH_ESCAPES = 0x200;
export const PLAIN_WORK: Policy = { steps: ["work"], mayRefuse: true, mayKill: true };
const CLEANS_UP: readonly Step[] = ["rollback", "rollback-to-savepoint", "commit-prepared", "unlock", "restore"];
const TAKES_TIME: readonly Step[] = ["work", "work-that-may-commit", "lock"];
const MAY_END_TRANSACTION: readonly Step[] = ["begin", "commit", "rollback", "work-that-may-commit"];
/** When killed, these return a value as if nothing had happened. */
const WAITING_FUNCTION = /\b(?:sleep|get_lock|benchmark|(?:master|source)_(?:pos|gtid)_wait|wait_\w{1,40})\b/i;

export function dialectOf(connection: Connection): Dialect {
  return (connection.serverStatus ?? 0) & NO_BACKSLASH_ESCAPES ? "mysql-no-backslash-escapes" : "mysql";
}

/** Whether it only changes a setting of the session. Refusing it could leave the next user with the wrong one. */
function isSetting(text: string, dialect: Dialect): boolean {
  const tokens = new Tokens(text, dialect);
  const first = tokens.next();
  if (first !== "set" && first !== "use") return false;
  for (let token = tokens.next(); token !== ""; token = tokens.next()) {
    if (/^(?:\(|global|persist|persist_only|password|statement)$/.test(token)) return false;
  }
  return true;
}

export function policyOf(text: string, dialect: Dialect): Policy {
  const { steps, isOrdinary, isBatch, mustRun } = classify(text, dialect);
  if (mustRun || steps.some((step) => CLEANS_UP.includes(step)) || (!isBatch && isSetting(text, dialect))) {
    return { steps, mayRefuse: false, mayKill: false };
  }
  if (isOrdinary) return { steps, mayRefuse: true, mayKill: true };
  return {
    steps,
    mayRefuse: steps.includes("commit") || !steps.includes("begin"),
    mayKill: steps.some((step) => TAKES_TIME.includes(step)),
  };
}

export function setsAutocommit(text: string, dialect: Dialect): boolean {
  return /autocommit/i.test(text) && !classify(text, dialect).isBatch && isSetting(text, dialect);
}

export function remedyFor(text: string, { steps }: Policy, dialect: Dialect): Remedy {
  const unlocks = steps.includes("unlock");
  const at = steps.findIndex((step) => MAY_END_TRANSACTION.includes(step));
  const isFirst = steps.slice(0, at).every((step) => step === "set-transaction");
  if (steps[at] === "rollback" && isFirst) return "run-rollback";
  if (steps[at] === "begin" && isFirst) return "roll-back-and-run";
  if (unlocks && /\bunlock\b/i.test(text)) return steps.length === 1 ? "empty-and-run" : "close";
  if (at < 0) return "run";
  if (steps[at] === "rollback") return "run-rollback";
  if (unlocks) return "close";
  if (steps.includes("commit")) return "roll-back-and-fail";
  return setsAutocommit(text, dialect) ? "empty-run-and-fail" : "fail";
}

/** Whether success after a KILL proves nothing. A write that succeeds has happened, and so has all of a batch. */
export function maySucceedWhenKilled(text: string, dialect: Dialect): boolean {
  const isRead = /^(?:select|do|set|with|values|\()$/.test(new Tokens(text, dialect).next());
  return isRead && WAITING_FUNCTION.test(text) && !classify(text, dialect).isBatch;
}

/** Whether it may begin a transaction that its text does not show, as a procedure or a compound statement can. */
export function mayBeginUnseen(text: string, { steps }: Policy): boolean {
  return steps.includes("work-that-may-commit") && !steps.includes("begin") && /\b(?:call|end|execute)\b/i.test(text);
}

/** Whether it reads what the statement before it left, so that no query of this library's may come between them. */
export function readsDiagnostics(text: string): boolean {
  return /\b(?:warnings|errors|diagnostics|found_rows|row_count|warning_count|error_count)\b/i.test(text);
}
