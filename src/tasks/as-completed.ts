import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { CancelledError } from "../base/errors.ts";
import { type Future, Listener } from "../core/future.ts";
import type { TimerHandle } from "../core/handle.ts";
import { checkOptions } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import type { ResultOf } from "../core/work.ts";
import { Queue } from "../sync/queue.ts";
import { ensureFutures, type Waitable } from "./ensure-future.ts";
import { timedOut } from "./timeout.ts";

/** `for await` gives each future as it finishes. Plain `for` gives coroutines that each wait for the next result. */
export interface AsCompleted<F extends Future<unknown>> extends AsyncIterable<F>, Iterable<Coroutine<ResultOf<F>>> {}

class Completions {
  /** Finished futures, then one `undefined` for each that missed the deadline. */
  readonly #finished = new Queue<Future<unknown> | undefined>();
  readonly #listeners = new Map<Future<unknown>, Listener<Future<unknown>>>();
  readonly #timer: TimerHandle | undefined;
  readonly #limit: number;
  #unclaimed: number;
  #remark = "";

  constructor(futures: Set<Future<unknown>>, limit: number) {
    this.#limit = limit;
    this.#unclaimed = futures.size;
    for (const future of futures) this.#listeners.set(future, new Listener(future, this.#ended));
    const [first] = futures;
    if (limit !== Infinity) this.#timer = first?.loop.facade.callLater(limit, this.#stopListening);
  }

  *[Symbol.iterator](): Iterator<Coroutine<unknown>> {
    while (this.#unclaimed > 0) {
      this.#unclaimed--;
      yield fromSteps(this.#nextResult());
    }
  }

  [Symbol.asyncIterator](): AsyncIterator<Future<unknown>> {
    return {
      next: () => fromSteps(this.#nextEntry()),
      return: () => {
        this.#timer?.cancel();
        return Promise.resolve({ done: true, value: undefined });
      },
    };
  }

  *#nextFuture(): Steps<Future<unknown>> {
    const future = yield* this.#finished.get();
    if (future === undefined) throw timedOut(this.#limit, undefined, this.#remark);
    return future;
  }

  *#nextResult(): Steps<unknown> {
    return (yield* this.#nextFuture()).result();
  }

  *#nextEntry(): Steps<IteratorResult<Future<unknown>>> {
    if (this.#unclaimed === 0) return { done: true, value: undefined };
    this.#unclaimed--;
    try {
      return { done: false, value: yield* this.#nextFuture() };
    } catch (error) {
      if (error instanceof CancelledError) this.#unclaimed++;
      throw error;
    }
  }

  readonly #ended = (future: Future<unknown>): void => {
    if (!this.#listeners.delete(future)) return;
    this.#finished.putNowait(future);
    if (this.#listeners.size === 0) this.#timer?.cancel();
  };

  readonly #stopListening = (): void => {
    this.#remark = this.#timer!.loop.observer?.timedOut("asCompleted()", this.#limit) ?? "";
    for (const listener of this.#listeners.values()) {
      listener.stop();
      this.#finished.putNowait(undefined);
    }
    this.#listeners.clear();
  };
}

/**
 * Runs the items concurrently, to be iterated in the order in which they finish. After `timeout`, each one that is
 * left gives a `TimeoutError`.
 *
 * If cancelled: the items run on, and no result is lost.
 */
export function asCompleted<W extends Waitable>(
  list: Iterable<W>,
  options?: {
    /** How long all the items have, together. Those that are late are not cancelled. By default there is no limit. */
    timeout?: Duration | null;
  } | null,
): AsCompleted<W extends Future<unknown> ? W : Future<ResultOf<W>>> {
  checkOptions("asCompleted", options, { timeout: true });
  const limit = toSeconds(options?.timeout ?? Infinity);
  return new Completions(new Set(ensureFutures(list, "asCompleted()")), limit) as never;
}
