import { type Duration, toSeconds } from "../base/duration.ts";
import { show } from "../base/errors.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { sleep } from "./sleep.ts";

/** What `every` gives. Use it with `for await`, or in a generator with `yield* ticks.next()`. */
export interface Ticks extends AsyncIterable<number> {
  /**
   * Waits for the next tick. The `value` is its number, from 1.
   *
   * If cancelled: the timer is removed, and the schedule stays as it was.
   */
  next(): Coroutine<IteratorYieldResult<number>>;
}

/** A share of the interval that covers the rounding of a sum of seconds, so that a tick that is due now is not missed. */
const ROUNDING = 1e-6;

class Ticker implements Ticks {
  readonly #interval: number;
  #start: number | undefined = undefined;
  /** The number of the latest tick that was given. */
  #latest = 0;

  constructor(interval: number) {
    this.#interval = interval;
  }

  next(): Coroutine<IteratorYieldResult<number>> {
    return fromSteps(this.#nextTick());
  }

  [Symbol.asyncIterator](): AsyncIterator<number> {
    return this;
  }

  *#nextTick(): Steps<IteratorYieldResult<number>> {
    const { clock } = currentStrand().scope.loop.scheduler;
    const start = (this.#start ??= clock.now());
    const intervalsGone = (): number => (clock.now() - start) / this.#interval;
    let tick: number;
    // Another caller may take the tick first.
    do {
      tick = Math.max(this.#latest + 1, Math.ceil(intervalsGone() - ROUNDING));
      yield* sleep(start + tick * this.#interval - clock.now());
    } while (tick <= this.#latest);
    // The process may have stood still for several intervals.
    this.#latest = Math.max(tick, Math.floor(intervalsGone()));
    return { done: false, value: this.#latest };
  }
}

/**
 * Ticks at each multiple of `interval`, counted from the first wait, so the time that a loop's body takes causes no drift.
 * The first comes after one interval. Ticks that pass while the body runs are skipped. Each is given as its number, from 1,
 * so a gap in the numbers shows how many were. No timer is left when the loop ends.
 *
 * If cancelled: the wait for the next tick throws, which ends a `for await` loop.
 */
export function every(interval: Duration): Ticks {
  const seconds = toSeconds(interval);
  if (seconds > 0) return new Ticker(seconds);
  throw new RangeError(`the interval of every() must be more than zero, as in "1s", not ${show(interval)}`);
}
