// For projects whose `target` is older than the errors that these declarations name.
/// <reference lib="es2021.promise" preserve="true" />
/// <reference lib="es2022.error" preserve="true" />
import { inspect } from "node:util";
import { withoutStack } from "./stack.ts";

/** Gives an error class a `name` that survives minifiers and stays off its instances. */
export function nameError(type: { prototype: Error }, name: string): void {
  Object.defineProperty(type.prototype, "name", { value: name, writable: true, configurable: true });
}

export type CancelReason = "timeout" | "disconnect" | "shutdown" | "failure" | "cancel";

/** What a library wait throws when its task or scope is cancelled. Let it propagate. */
export class CancelledError extends Error {
  static {
    nameError(this, "CancelledError");
    Object.defineProperty(this.prototype, "reason", { value: "cancel", writable: true, configurable: true });
  }
  /**
   * Why: a deadline passed, the request's client left, the program is shutting down, another task of the same group or
   * map failed, or something called `cancel()`.
   */
  declare reason: "timeout" | "disconnect" | "shutdown" | "failure" | "cancel";
}

/** A deadline passed. */
export class TimeoutError extends Error {
  static {
    nameError(this, "TimeoutError");
  }
}

/** A `Limiter` turned the caller away, since `maxWaiting` others were waiting already. */
export class OverloadError extends Error {
  static {
    nameError(this, "OverloadError");
  }
}

/** A future was asked for something that its state does not allow. */
export class InvalidStateError extends Error {
  static {
    nameError(this, "InvalidStateError");
  }
}

/** The library was used in a way that it does not support. */
export class RuntimeError extends Error {
  static {
    nameError(this, "RuntimeError");
  }
}

/** This platform or driver cannot do what was asked. */
export class NotImplementedError extends RuntimeError {
  static {
    nameError(this, "NotImplementedError");
  }
}

/** Several failures at once, in `errors`, in the order in which they happened. */
export class ExceptionGroup extends AggregateError {
  static {
    nameError(this, "ExceptionGroup");
  }
  declare errors: unknown[];
}

/** Made without a stack: capturing one costs more than the rest of a cancellation, and shows only the loop. */
export function cancelledError(message: string | undefined, reason: CancelReason = "cancel"): CancelledError {
  const error = withoutStack(CancelledError, message);
  if (reason !== "cancel") error.reason = reason;
  return error;
}

/** A short, single-line picture of a value, for error messages. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxStringLength: 80, maxArrayLength: 5, breakLength: Infinity });
}

export function requireFunction(value: unknown, what: string): void {
  if (typeof value !== "function") throw new TypeError(`${what} must be a function, not ${show(value)}`);
}

export function requireInteger(value: number, what: string, least: number, most = Infinity): number {
  if (typeof value !== "number") throw new TypeError(`${what} must be a number, not ${show(value)}`);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  const range = most === Infinity ? `${least} or more` : `from ${least} to ${most}`;
  throw new RangeError(`${what} must be a whole number, ${range}, not ${value}`);
}

/** Makes users' text safe to print on one line of a terminal. */
export function escapeControls(text: string): string {
  return text.replace(
    /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
