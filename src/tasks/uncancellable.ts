import { type Coroutine, withBody } from "../core/coroutine.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { perform, requireWork, type Work } from "../core/work.ts";
import { BlockScope } from "./block-scope.ts";

/** Outer cancellations stop at its edge, so they stay pending outside. */
class UncancellableScope extends BlockScope {
  override get cancellable(): boolean {
    return false;
  }

  override cancelling(): number {
    return this.requests;
  }

  override interrupt(): void {}
}

function* runUncancellable<T>(body: Work<T>): Steps<T> {
  requireWork(body, "uncancellable()");
  const scope = new UncancellableScope("an uncancellable block");
  scope.enter();
  try {
    return yield* perform(body);
  } finally {
    scope.leave();
  }
}

/**
 * For the library's own loops that wait again however often they are cancelled. Once a deadline is overdue no wait
 * would ever succeed, so it runs in `uncancellable`.
 */
export function despiteGrace<T>(wait: Coroutine<T> | Steps<T>): Coroutine<T> | Steps<T> {
  return currentStrand().pending()?.overdue === true ? uncancellable(wait) : wait;
}

/**
 * Runs `body` to its end and gives its result. Timeouts inside the body still work.
 *
 * If cancelled: the cancellation is held back, and the first wait after the body throws it.
 */
export function uncancellable<T>(body: Work<T>): Coroutine<T> {
  return withBody("uncancellable", runUncancellable(body));
}
