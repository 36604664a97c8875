import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { ResultOf } from "../core/work.ts";
import type { AnyFunction, ThreadFunction } from "../threads/job.ts";

function* inDefaultExecutor<F extends AnyFunction>(job: ThreadFunction<F>, args: Parameters<F>): Steps<ResultOf<F>> {
  return yield* currentStrand().scope.loop.publicLoop.runInExecutor(undefined, job, ...args);
}

/**
 * Runs a job on a thread of the loop's default executor, which has one for each core.
 *
 * If cancelled: as `loop.runInExecutor`.
 */
export function toThread<F extends AnyFunction>(
  job: ThreadFunction<F>,
  ...args: Parameters<F>
): Coroutine<ResultOf<F>> {
  return fromSteps(inDefaultExecutor(job, args));
}
