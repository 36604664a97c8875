/** A `Query` of postgres.js, as far as its versions agree, and what its text says. */
import { classify, statementIdentity, type Step } from "../../sql/statement.ts";

/** The rows of one fetch of a cursor. Only the last has a `command`. */
export type Rows = unknown[] & { command?: string | null };

export interface Query {
  /** Empty for a batch, and for a file that has not been read yet. */
  strings: readonly string[];
  args: readonly unknown[];
  tagged: boolean;
  /** Hands it to its pool, transaction or reserved connection. */
  handler: (query: Query) => void;
  options: { simple?: boolean; onexecute?: (connection: never) => unknown };
  executed: boolean;
  /** Version 4: the queries of a batch. */
  parts?: Query[] | undefined;
  streaming?: boolean | undefined;
  isRaw?: boolean | string | undefined;
  cursorFn?: ((rows: Rows) => unknown) | undefined;
  forEachFn?: ((...args: unknown[]) => unknown) | undefined;
  resolve: (result: unknown) => void;
  reject: (error: unknown) => void;
  handle(): unknown;
  cursor(...args: unknown[]): unknown;
}

export function isUnreadFile(query: Query): boolean {
  return query.strings.length === 0 && query.parts === undefined;
}

/** Calls `then` when the file has been read, just before the query goes to its handler. */
export function whenRead(file: Query, then: () => void): void {
  const { strings } = file;
  function set(value: unknown): void {
    Object.defineProperty(file, "strings", { value, writable: true });
    then();
  }
  Object.defineProperty(file, "strings", { get: () => strings, set });
}

/** Gives the text, with that of its fragments, and adds its other values to `values`. */
function textOf(query: Query, values?: unknown[]): string {
  const { strings, args } = query;
  if (!query.tagged) {
    if (values !== undefined) for (const value of args) values.push(value);
    return typeof strings[0] === "string" ? strings[0] : "";
  }
  const isFragment = (value: unknown): value is Query => value instanceof query.constructor;
  let text = strings[0]!;
  for (let index = 1; index < strings.length; index++) {
    let value = args[index - 1];
    // What `join` makes has a length, and one value that holds the fragments.
    if ("length" in query) value = Object.values(value as object).flat();
    if (isFragment(value)) {
      text += textOf(value, values);
    } else if (Array.isArray(value) && isFragment(value[0])) {
      for (const each of value) text += isFragment(each) ? ` ${textOf(each, values)} ` : (values?.push(each), " $1 ");
    } else {
      text += "$1";
      values?.push(value);
    }
    text += strings[index]!;
  }
  return text;
}

function wholeTextOf(query: Query, values?: unknown[]): string {
  try {
    return query.parts?.map((part) => textOf(part, values)).join("\n;") ?? textOf(query, values);
  } catch {
    // The package reports what is wrong with it.
    return "";
  }
}

export function stepsOf(query: Query): readonly Step[] {
  return classify(wholeTextOf(query), "postgresql").steps;
}

export function identityOf(query: Query): string {
  const values: unknown[] = [];
  return statementIdentity(wholeTextOf(query, values), values);
}

/** Whether it may change rows by itself. What a function does cannot be seen. */
export function changesRows(query: Query): boolean {
  return /\breturning\b/i.test(wholeTextOf(query));
}

/**
 * What a cancellation may do to a statement.
 *
 * - `interrupt`: refuse it, take it out of a queue, or stop it at the server.
 * - `withdraw`: the same, until it has been sent.
 * - `commit`: refuse it, by sending a ROLLBACK in its place.
 * - `run`: nothing.
 */
export type Treatment = "interrupt" | "withdraw" | "commit" | "run";

const INTERRUPTIBLE = new Set<Step>(["work", "lock", "savepoint", "release-savepoint"]);
/** What `listen` and `subscribe` send. Their connections serve every caller. */
const SHARED = /^\s*(?:listen|create_replication_slot|start_replication)\s/i;

export function treatmentOf(query: Query, steps: readonly Step[]): Treatment {
  const isInterruptible = (step: Step): boolean => INTERRUPTIBLE.has(step);
  if (steps.every(isInterruptible))
    return typeof query.strings[0] === "string" && SHARED.test(query.strings[0]) ? "run" : "interrupt";
  const control = steps.filter((step) => !isInterruptible(step)).join();
  if (control === "set-transaction" && steps.length > 1) return "interrupt";
  if (control === "begin,commit" && steps[0] === "begin") return "withdraw";
  return (control === "commit" || control === "commit,begin") && query.parts === undefined ? "commit" : "run";
}
