/** Cancellation across the border to code that knows only promises and signals. */
import { cancellationBehind } from "../../core/cancellation/guesses.ts";
import { copyContext } from "../../core/context.ts";
import { Coroutine } from "../../core/coroutine.ts";
import { callInScope, currentScope, inheritedScope } from "../../core/current.ts";
import { requireFunction } from "../../base/errors.ts";
import { Scope } from "../../core/scope.ts";
import { refuseGeneratorFunction } from "../../core/work.ts";

/**
 * A signal that aborts when the current task, timeout or task group is cancelled. The error that it causes counts as
 * that cancellation. Outside any of those it never aborts. `cancellable((signal) => …)` is the more exact form.
 *
 * It reads as aborted at once, and its listeners run when the microtasks of the cancelling code are over. Cleanup gets
 * a fresh signal.
 */
export function currentSignal(): AbortSignal {
  return currentScope().nearestOpen()?.signal() ?? new AbortController().signal;
}

/**
 * Whether `error` is a `CancelledError`, has one anywhere in its chain of `cause`s, or is an `AggregateError` of
 * nothing else. Rethrow those. A `TimeoutError` is not one, nor is the `AbortError` of a signal of your own. To fail
 * with a cancellation as the cause, call `uncancel()` first.
 */
export function isCancellation(error: unknown): boolean {
  return cancellationBehind(error, inheritedScope()?.nearestOpen()) !== undefined;
}

/**
 * Calls `callback` on the current loop but in no task, timeout or group, so that none of those cancels what it starts.
 * It is for listeners, pools and caches that outlive their maker. A Coroutine that it returns is started there too.
 */
export function detached<T>(callback: () => T): T extends Coroutine<infer Result> ? Promise<Result> : T {
  requireFunction(callback, "the argument of detached()");
  refuseGeneratorFunction(callback, "detached()");
  return callInScope(new Scope(currentScope().loop, undefined, copyContext()), () => {
    const result = callback();
    return (result instanceof Coroutine ? result.then() : result) as never;
  });
}
