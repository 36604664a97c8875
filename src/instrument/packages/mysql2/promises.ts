/**
 * Older versions of `mysql2/promise` reject with a new error, to which they copy the message and the code of the real
 * one. This gives an `AbortError` its name and its cause back. Versions that keep the error are not patched.
 */
import type { Patches } from "../../base/patches.ts";
import { inheritedScope } from "../../../core/current.ts";
import { type Callback, type Classes, definer } from "./internals.ts";

type Methods = Record<string, (this: unknown, ...args: unknown[]) => unknown>;

/** The latest in each scope. The others of that scope have the same cancellation for a cause. */
const aborts = new WeakMap<object, Error>();

const isAbort = (error: unknown): error is Error => (error as { code?: unknown } | null)?.code === "ABORT_ERR";

/** Call it in the caller's scope, with the error that a callback is about to get. */
export function noteAbort(error: Error): void {
  const scope = inheritedScope();
  if (scope !== undefined && isAbort(error)) aborts.set(scope, error);
}

function restoreErrors(sample: object, names: string[], patches: Patches): void {
  for (const name of names) {
    patches.wrap(definer(sample as Methods, name), name, (method) => {
      return function (...args) {
        const scope = inheritedScope();
        const promise = method.apply(this, args) as Promise<unknown>;
        if (scope === undefined) return promise;
        return promise.then(undefined, (error: unknown) => {
          const original = aborts.get(scope);
          if (original === undefined || !isAbort(error)) throw error;
          Object.defineProperty(error, "cause", { value: original.cause, writable: true, configurable: true });
          throw Object.assign(error, { name: original.name });
        });
      };
    });
  }
}

export function patchPromises({ pool, pooledConnection }: Classes, patches: Patches): void {
  // The wrappers are tried on a stand-in for a connection, with promises that settle at once.
  let outcome: unknown;
  const settle = (value: unknown): unknown => (outcome = value);
  class Immediate {
    constructor(executor: (resolve: typeof settle, reject: typeof settle) => void) {
      executor(settle, settle);
    }
  }
  const error = new Error();
  const standIn = {
    config: {},
    query: (_sql: string, callback: Callback) => callback(error),
    prepare: (_sql: string, callback: Callback) => callback(null, {}),
  };
  const connection = pooledConnection.promise.call(standIn, Immediate) as Methods;
  connection.query!("");
  if (outcome === error) return;
  connection.prepare!("");
  restoreErrors(outcome as object, ["execute"], patches);
  restoreErrors(connection, ["query", "execute", "prepare", "commit", "connect"], patches);
  restoreErrors(pool.promise.call(standIn, Immediate), ["query", "execute"], patches);
}
