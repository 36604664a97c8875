import { type Coroutine, withBody } from "../core/coroutine.ts";
import type { Future } from "../core/future.ts";
import type { Steps } from "../core/strand.ts";
import type { ResultOf } from "../core/work.ts";
import { ensureFutures, type Waitable } from "./ensure-future.ts";
import { FIRST_COMPLETED, outlast, watchFutures } from "./wait.ts";

function* firstToFinish(list: Iterable<Waitable>): Steps<unknown> {
  const entrants = [...new Set(ensureFutures(list, "race()"))];
  if (entrants.length === 0) throw new RangeError("race() needs at least one item");
  let winner: Future<unknown> | undefined;
  let decided = false;
  const decide = (first?: Future<unknown>): void => {
    if (decided) return;
    decided = true;
    winner = first;
    for (const entrant of entrants) entrant.cancel();
  };
  // Decided the moment one finishes, not a turn later, so that no loser takes an item or a lock in between.
  for (const entrant of entrants) entrant.watch({ wake: () => decide(entrant) });
  try {
    yield* watchFutures(entrants, { returnWhen: FIRST_COMPLETED });
  } finally {
    decide();
    yield* outlast(entrants);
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
