import { cancelFor, type Cause } from "../core/cancellation/cause.ts";
import { type Coroutine, withBody } from "../core/coroutine.ts";
import type { Future } from "../core/future.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { ResultOf } from "../core/work.ts";
import { ensureFutures, type Waitable } from "./ensure-future.ts";
import { despiteGrace } from "./uncancellable.ts";
import { FIRST_COMPLETED, watchFutures } from "./wait.ts";

function cancelAll(futures: Future<unknown>[], cause: Cause | undefined): void {
  cancelFor(cause, () => futures.forEach((future) => future.cancel()));
}

/** Waits until `losers` are done, however often it is cancelled, and then throws the first cancellation. */
function* waitForLosers(losers: Future<unknown>[]): Steps<void> {
  let cancellation: [unknown] | undefined;
  for (let left = losers; (left = left.filter((future) => !future.done())).length > 0;) {
    const pending = currentStrand().pending();
    if (pending?.overdue === true) cancelAll(left, pending.cause);
    try {
      yield* despiteGrace(watchFutures(left));
    } catch (error) {
      cancellation ??= [error];
    }
  }
  if (cancellation !== undefined) throw cancellation[0];
}

function* firstToFinish(list: Iterable<Waitable>): Steps<unknown> {
  const entrants = [...new Set(ensureFutures(list, "race()"))];
  if (entrants.length === 0) throw new RangeError("race() needs at least one item");
  const scope = currentStrand().scope.nearestOpen();
  let winner: Future<unknown> | undefined;
  let decided = false;
  const decide = (first?: Future<unknown>): void => {
    if (decided) return;
    decided = true;
    winner = first;
    cancelAll(entrants, first === undefined ? scope?.cancellation?.cause : undefined);
  };
  // Decided the moment one finishes, not a turn later, so that no loser takes an item or a lock in between.
  for (const entrant of entrants) entrant.watch({ wake: () => decide(entrant), canceller: () => scope });
  try {
    yield* watchFutures(entrants, { returnWhen: FIRST_COMPLETED });
  } finally {
    decide();
    yield* waitForLosers(entrants);
  }
  return winner!.result();
}

/**
 * Runs the items concurrently and ends as the first of them does, once the others have been cancelled and have
 * cleaned up.
 *
 * If cancelled: cancels every item, and waits for them.
 */
export function race<W extends Waitable>(list: Iterable<W>): Coroutine<ResultOf<W>> {
  return withBody("race", firstToFinish(list) as Steps<ResultOf<W>>);
}
