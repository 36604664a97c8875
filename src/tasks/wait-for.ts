import { cancelFor } from "../core/cancellation/cause.ts";
import { type Coroutine, isCoroutine, withBody } from "../core/coroutine.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { CancelledError, TimeoutError } from "../base/errors.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { begin, type ResultOf } from "../core/work.ts";
import { ensureFuture, type Waitable } from "./ensure-future.ts";
import { PromiseFuture } from "./promises/promise-future.ts";
import { timedOut, timeout } from "./timeout.ts";
import { watchFutures } from "./wait.ts";

function* waitWithin(waitable: Waitable, delay: Duration | null | undefined): Steps<unknown> {
  if (delay == null || toSeconds(delay) > 0) {
    if (typeof waitable === "function") return yield* timeout(delay, () => begin(waitable));
    if (isCoroutine(waitable)) return yield* timeout(delay, waitable);
    const future = ensureFuture(waitable);
    try {
      return yield* timeout(delay, () => future);
    } catch (error) {
      // A cancellation that was already due keeps the body from starting, and so from passing it on.
      const gaveUp = error instanceof CancelledError || error instanceof TimeoutError;
      const cause = currentStrand().scope.nearestOpen()?.cancellation?.cause;
      if (gaveUp) cancelFor(cause, () => future.cancel());
      if (gaveUp && future instanceof PromiseFuture) future.warnOfLateResult();
      throw error;
    }
  }
  // With no time at all, work is cancelled before its first step.
  const future = ensureFuture(waitable);
  if (future.done()) return future.result();
  cancelFor(currentStrand().scope.newCause("timeout"), () => future.cancel());
  yield* watchFutures([future]);
  if (future.cancelled()) throw timedOut(0, future.outcome());
  return future.result();
}

/**
 * Waits for work, a future or a promise. After `delay` it cancels that, waits for its cleanup and throws
 * `TimeoutError`. A promise cannot be cancelled, so it is left to run.
 *
 * If cancelled: cancels what it waits for.
 */
export function waitFor<W extends Waitable>(waitable: W, delay: Duration | null | undefined): Coroutine<ResultOf<W>> {
  return withBody("waitFor", waitWithin(waitable, delay) as Steps<ResultOf<W>>);
}
