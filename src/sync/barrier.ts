import type { Coroutine } from "../core/coroutine.ts";
import { nameError, requireInteger, RuntimeError } from "../core/errors.ts";
import { Future } from "../core/future.ts";
import { PARK, type Polled, type Strand } from "../core/strand.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

/** The barrier was aborted or reset during the wait, or is still broken. */
export class BrokenBarrierError extends RuntimeError {
  static {
    nameError(this, "BrokenBarrierError");
  }
}

class Party extends Waiter<number> {
  /** Given when the barrier opens, so that a party that left earlier leaves no gap. None if it broke instead. */
  place: number | undefined;
  readonly #barrier: Barrier;

  constructor(barrier: Barrier) {
    super(barrier.waiters);
    this.#barrier = barrier;
  }

  protected attempt(chosen: boolean): Polled<number> {
    if (chosen && this.place !== undefined) return this.place;
    if (chosen || this.#barrier.broken) throw new BrokenBarrierError("the barrier was aborted or reset");
    return this.#barrier.arrive() ?? PARK;
  }

  override interrupt(strand: Strand): boolean {
    this.#barrier.arrived--;
    return super.interrupt(strand);
  }

  describe(): string {
    return `Barrier, ${this.#barrier.nWaiting} of ${this.#barrier.parties} there`;
  }
}

/** Holds tasks back until `parties` of them are waiting, then lets them all go. It can be used again at once. */
export class Barrier {
  readonly parties: number;
  /** @internal */
  readonly waiters = new WaitQueue();
  /** @internal */
  arrived = 0;
  #broken = false;

  constructor(parties: number) {
    this.parties = requireInteger(parties, "a Barrier's parties", 1);
  }

  get nWaiting(): number {
    return this.arrived;
  }

  get broken(): boolean {
    return this.#broken;
  }

  /**
   * Waits for the other parties. Gives each a different number from 0 to `parties - 1`, in order of arrival.
   *
   * If cancelled: gives up its place, unless the barrier has already opened.
   */
  wait(): Coroutine<number> {
    return new Party(this);
  }

  /** Empties and mends the barrier; its waiters get `BrokenBarrierError`. Acts at once, so awaiting is optional. */
  reset(): Future<void> {
    return this.#turnAway(false);
  }

  /** Breaks the barrier: every wait throws `BrokenBarrierError` until `reset()`. Acts at once. */
  abort(): Future<void> {
    return this.#turnAway(true);
  }

  /** @internal Gives the newcomer's place if it is the last party. */
  arrive(): number | undefined {
    if (++this.arrived < this.parties) return undefined;
    this.arrived = 0;
    for (let place = 0; place < this.parties - 1; place++) {
      (this.waiters.nextUp as Party).place = place;
      this.waiters.wakeNext();
    }
    return this.parties - 1;
  }

  #turnAway(broken: boolean): Future<void> {
    this.#broken = broken;
    this.arrived = 0;
    this.waiters.wakeAll();
    const done = new Future<void>();
    done.fulfil();
    return done;
  }
}
