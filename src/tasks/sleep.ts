import { type Coroutine, Wait } from "../core/coroutine.ts";
import { type Duration, formatSeconds, toSeconds } from "../base/duration.ts";
import { PARK, type Polled, type Strand } from "../core/strand.ts";
import type { Timer } from "../scheduler/timer-heap.ts";

/** `sleep(0)`, kept apart from `Sleep` because it is the hottest wait and needs none of a timer's fields. */
class NextTurn<T> extends Wait<T> {
  readonly #result: T;
  #yielded = false;

  constructor(result: T) {
    super();
    this.#result = result;
  }

  poll(strand: Strand): Polled<T> {
    if (this.#yielded) return this.#result;
    this.#yielded = true;
    strand.wake();
    return PARK;
  }

  describe(): string {
    return "its next turn";
  }
}

class Sleep<T> extends Wait<T> implements Timer {
  /** The delay, until the sleep begins. */
  deadline: number;
  serial = 0;
  heapIndex = -1;
  readonly #result: T;
  #strand: Strand | undefined = undefined;

  constructor(delay: Duration, result: T) {
    super();
    this.deadline = delay as number;
    this.#result = result;
  }

  poll(strand: Strand): Polled<T> {
    if (this.#strand !== undefined) return this.#result;
    const { scheduler } = strand.scope.loop;
    const delay = toSeconds(this.deadline);
    this.deadline = scheduler.clock.now() + delay;
    this.#strand = strand;
    if (delay > 0) scheduler.addTimer(this);
    else strand.wake();
    return PARK;
  }

  run(): void {
    if (this.#strand!.blocker === this) this.#strand!.wake();
  }

  override interrupt(strand: Strand): boolean {
    strand.scope.loop.scheduler.removeTimer(this);
    return super.interrupt(strand);
  }

  describe(): string {
    const left = this.deadline - this.#strand!.scope.loop.facade.time();
    return left === Infinity ? "sleep, forever" : `sleep, ${formatSeconds(left)} left`;
  }
}

/**
 * Waits for at least `delay`, then gives `result`. `sleep(0)` lets every ready task run once.
 *
 * If cancelled: the timer is removed.
 */
export function sleep(delay: Duration): Coroutine<void>;
export function sleep<T>(delay: Duration, result: T): Coroutine<T>;
export function sleep<T>(delay: Duration, result?: T): Coroutine<T | undefined> {
  return delay === 0 ? new NextTurn(result) : new Sleep(delay, result);
}
