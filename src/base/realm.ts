/**
 * Jest runs the program, and this library, in a sandbox that has its own `Error`, `Promise` and `process`. What Node's
 * modules make there belongs to Node's realm, and is no `instanceof` the sandbox's classes.
 */
import { isNativeError, isPromise } from "node:util/types";
import { runInThisContext } from "node:vm";

/** The same as `globalThis`, except in a sandbox. */
export const nodeGlobal = runInThisContext("globalThis") as typeof globalThis;

const isSandboxed = nodeGlobal.Promise !== Promise;

export function isError(value: unknown): value is Error {
  return value instanceof Error || (isSandboxed && (value instanceof nodeGlobal.Error || isNativeError(value)));
}

/** A promise of the engine's, as opposed to any other thenable. */
export function isNativePromise(value: unknown): value is Promise<unknown> {
  return value instanceof Promise || (isSandboxed && isPromise(value));
}
