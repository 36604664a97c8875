/**
 * The one place that changes `Error.stackTraceLimit` and `Error.prepareStackTrace`. Each change is undone before its
 * function returns, and none of the program's code runs in between.
 */
import { runInNewContext } from "node:vm";

export type Frames = readonly NodeJS.CallSite[];

/** A stack begins with the caller of such a function. */
export type Above = ((...args: never[]) => unknown) | (abstract new (...args: never[]) => unknown);

/** A small integer. After `Infinity`, Node 20 tries again and again to optimise code that sets the limit, and fails. */
const NO_LIMIT = 0x3fffffff;

const keepFrames = (_error: Error, frames: Frames): Frames => frames;

let tracer: ErrorConstructor | undefined;

/** Under `--frozen-intrinsics` this realm's `Error` takes no settings, but another realm's sees the same stack. */
function findTracer(): ErrorConstructor {
  return Object.isFrozen(Error) ? anotherRealmsError() : Error;
}

export function anotherRealmsError(): ErrorConstructor {
  return runInNewContext("Error") as ErrorConstructor;
}

/** The frames below `above`, innermost first, whatever the program has done to its own stacks. None if that fails. */
export function captureFrames(above: Above, limit = NO_LIMIT, Type = (tracer ??= findTracer())): Frames {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is only put back
  const { prepareStackTrace, stackTraceLimit } = Type;
  const holder: { stack?: unknown } = Type === Error ? {} : new Type();
  Reflect.set(Type, "prepareStackTrace", keepFrames);
  Reflect.set(Type, "stackTraceLimit", limit);
  Type.captureStackTrace(holder, above);
  const { stack } = holder;
  Reflect.set(Type, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Type, "stackTraceLimit", stackTraceLimit);
  return Array.isArray(stack) ? (stack as Frames) : [];
}

/** Gives `holder` a `stack` of at most `limit` frames, in the program's own format. */
export function captureStack(holder: object, above: Above, limit: number): void {
  const before = Error.stackTraceLimit;
  Reflect.set(Error, "stackTraceLimit", limit);
  Error.captureStackTrace(holder, above);
  Reflect.set(Error, "stackTraceLimit", before);
}

const canLimitStacks = Object.getOwnPropertyDescriptor(Error, "stackTraceLimit")?.writable === true;

export function withoutStack<E extends Error>(
  Type: new (message?: string, options?: ErrorOptions) => E,
  message: string | undefined,
  options?: ErrorOptions,
): E {
  const limit = Error.stackTraceLimit;
  if (!canLimitStacks) return new Type(message, options);
  Error.stackTraceLimit = 0;
  const error = new Type(message, options);
  Error.stackTraceLimit = limit;
  return error;
}
