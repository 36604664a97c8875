import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { show } from "../base/errors.ts";
import { Future, Listener } from "../core/future.ts";
import { Latch } from "../core/latch.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { toList } from "./ensure-future.ts";

/** For `wait`: return when every future is done. */
export const ALL_COMPLETED = "ALL_COMPLETED";
/** For `wait`: return when any future is done. */
export const FIRST_COMPLETED = "FIRST_COMPLETED";
/** For `wait`: return when any future fails, or else when all are done. */
export const FIRST_EXCEPTION = "FIRST_EXCEPTION";

export interface WaitOptions {
  /** Return after this long, with whatever is done. Nothing is cancelled and nothing is thrown. */
  timeout?: Duration | null;
  /** What is enough to return. `ALL_COMPLETED` by default. */
  returnWhen?: typeof ALL_COMPLETED | typeof FIRST_COMPLETED | typeof FIRST_EXCEPTION | null;
}

const WAIT_OPTIONS: OptionNames<WaitOptions> = { timeout: true, returnWhen: true };

/** Waits for futures without cancelling them or retrieving their outcomes. */
export function* watchFutures(futures: Iterable<Future<unknown>>, options?: WaitOptions | null): Steps<void> {
  const returnWhen = options?.returnWhen ?? ALL_COMPLETED;
  const watched = [...futures];
  let remaining = watched.length;
  if (remaining === 0) return;
  const latch = new Latch(() => `${returnWhen === FIRST_COMPLETED ? "one" : "all"} of ${remaining} futures`, watched);
  const delay = options?.timeout;
  const { loop } = currentStrand().scope;
  const expire = (): void => {
    loop.observer?.timedOut("wait()", toSeconds(delay!));
    latch.open();
  };
  const timer = delay == null ? undefined : loop.facade.callLater(delay, expire);
  const ended = (future: Future<unknown>): void => {
    const suffices = returnWhen === FIRST_COMPLETED || (returnWhen === FIRST_EXCEPTION && future.failed());
    if (--remaining === 0 || suffices) latch.open();
  };
  const listeners = watched.map((future) => new Listener(future, ended));
  try {
    yield* latch;
  } finally {
    timer?.cancel();
    for (const listener of listeners) listener.stop();
  }
}

function* partition<F extends Future<unknown>>(
  list: Iterable<F>,
  options: WaitOptions | null | undefined,
): Steps<{ done: Set<F>; pending: Set<F> }> {
  const futures = new Set(toList(list, "wait()"));
  if (futures.size === 0) throw new RangeError("wait() needs at least one future");
  for (const future of futures) {
    if (future instanceof Future) continue;
    throw new TypeError(`wait() takes only futures and tasks, not ${show(future)}: pass it to ensureFuture() first`);
  }
  if (![ALL_COMPLETED, FIRST_COMPLETED, FIRST_EXCEPTION].includes(options?.returnWhen ?? ALL_COMPLETED)) {
    throw new RangeError("returnWhen must be ALL_COMPLETED, FIRST_COMPLETED or FIRST_EXCEPTION");
  }
  yield* watchFutures(futures, options);
  const result = { done: new Set<F>(), pending: new Set<F>() };
  for (const future of futures) result[future.done() ? "done" : "pending"].add(future);
  return result;
}

/**
 * Waits for futures or tasks, and sorts them into those that are done and those that are not.
 *
 * If cancelled: the futures run on.
 */
export function wait<F extends Future<unknown>>(
  futures: Iterable<F>,
  options?: WaitOptions | null,
): Coroutine<{ done: Set<F>; pending: Set<F> }> {
  checkOptions("wait", options, WAIT_OPTIONS);
  return fromSteps(partition(futures, options));
}
