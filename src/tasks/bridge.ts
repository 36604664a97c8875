/** Cancellation across the border to code that knows only promises and signals. */
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { currentScope } from "../core/current.ts";
import { show } from "../core/errors.ts";
import { cancellationBehind } from "../core/scope-signal.ts";
import type { PendingCancellation, Scope } from "../core/scope.ts";
import type { Steps } from "../core/strand.ts";
import { isThenable, perform, requireWork, type Work } from "../core/work.ts";
import { BlockScope } from "./block-scope.ts";
import { ensureFuture } from "./ensure-future.ts";

/**
 * A signal that aborts when the current task, timeout or task group is cancelled. The error that it causes counts as
 * that cancellation. Outside any of those it never aborts.
 */
export function currentSignal(): AbortSignal {
  return currentScope().nearestOpen()?.signal() ?? new AbortController().signal;
}

/** Whether `error` is a `CancelledError`, or the `AbortError` that `currentSignal()` caused. Rethrow those. */
export function isCancellation(error: unknown): boolean {
  return (currentScope().nearestOpen()?.asCancellation(error) ?? cancellationBehind(error)) !== undefined;
}

function* follow<T>(promise: PromiseLike<T>): Steps<T> {
  if (!isThenable(promise)) throw new TypeError(`cancellable() takes a promise, not ${show(promise)}`);
  return yield* ensureFuture(promise);
}

/**
 * Waits for a foreign promise as a library wait. It is also how a generator waits for a promise.
 *
 * If cancelled: stops waiting. The promise runs on, and its result or error is dropped.
 */
export function cancellable<T>(promise: PromiseLike<T>): Coroutine<T> {
  return fromSteps(follow(promise));
}

/** Keeps outer cancellations from its members, and passes them out when it closes. */
class ShelteredScope extends BlockScope {
  #held: PendingCancellation | undefined;

  protected override inherit(): void {}

  override cancelling(): number {
    return this.requests;
  }

  override interrupt(origin: Scope, message: string | undefined): void {
    const outermost = this.#held === undefined || this.#held.origin.isInside(origin) ? origin : this.#held.origin;
    this.#held = { origin: outermost, message, delivered: false };
  }

  override close(): void {
    super.close();
    if (this.#held?.origin.open === true) this.holder?.keep(this.#held);
  }
}

function* shelter<T>(body: Work<T>): Steps<T> {
  requireWork(body, "uncancellable()");
  const scope = new ShelteredScope();
  scope.enter();
  try {
    return yield* perform(body);
  } finally {
    scope.leave();
  }
}

/**
 * Runs `body` to its end and gives its result. Timeouts inside the body still work.
 *
 * If cancelled: the cancellation is held back, and thrown at the first wait after the body.
 */
export function uncancellable<T>(body: Work<T>): Coroutine<T> {
  return fromSteps(shelter(body));
}
