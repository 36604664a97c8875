/**
 * A barrier is in one of four states:
 *
 * - `filling`: parties come inside, until there are enough.
 * - `draining`: those inside leave with their places.
 * - `resetting`: those inside leave with an error.
 * - `broken`: so does everyone, until a reset.
 *
 * While it drains or resets, newcomers wait outside, so two rounds never mix. The last party out starts the next round.
 * A change of state wakes the waiters, and each then acts on the state that it finds when it runs.
 */
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { nameError, requireInteger, RuntimeError } from "../base/errors.ts";
import { Future } from "../core/future.ts";
import { PARK, type Polled, type Steps, type Strand } from "../core/strand.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

/** The barrier was aborted or reset during the wait, or is still broken. */
export class BrokenBarrierError extends RuntimeError {
  static {
    nameError(this, "BrokenBarrierError");
  }
}

type State = "filling" | "draining" | "resetting" | "broken";

/** Waiters beyond a round's worth that a change of state wakes. Waking all of them each round would be quadratic. */
const MOST_EXTRA_WAITERS = 32;

class Party extends Waiter<number> {
  /** Given when the barrier opens, so that a party that left earlier leaves no gap. */
  place = 0;
  readonly #barrier: Barrier;

  constructor(barrier: Barrier) {
    super(barrier.waiters);
    this.#barrier = barrier;
  }

  protected attempt(): Polled<number> {
    const barrier = this.#barrier;
    if (!barrier.inside.has(this)) {
      if (barrier.emptying) return PARK;
      if (barrier.state === "filling") barrier.enter(this);
    }
    const { state } = barrier;
    if (state === "filling") return PARK;
    barrier.leave(this);
    if (state === "draining") return this.place;
    throw new BrokenBarrierError("the barrier was aborted or reset");
  }

  override interrupt(strand: Strand): boolean {
    // Now, not when it runs, or the barrier could open for a party that will never go on.
    this.#barrier.stopCounting(this);
    return super.interrupt(strand);
  }

  protected override gaveUp(): void {
    this.#barrier.waiters.wakeNext(); // It has nothing to pass on, but this decides the order of leaving in CPython.
    this.#barrier.leave(this);
  }

  describe(): string {
    return `Barrier, ${this.#barrier.nWaiting} of ${this.#barrier.parties} there`;
  }
}

/** Holds tasks back until `parties` of them are waiting, then lets them all go. It can be used again at once. */
export class Barrier {
  /** How many tasks must wait before it opens. */
  readonly parties: number;
  /** @internal */
  readonly waiters = new WaitQueue();
  /** @internal In order of arrival. */
  readonly inside = new Set<Party>();
  /** @internal */
  state: State = "filling";
  /** Newcomers that do not fit in `waiters` yet: see `MOST_EXTRA_WAITERS`. */
  readonly #overflow = new WaitQueue();

  /** `parties` is a whole number, at least 1. */
  constructor(parties: number) {
    this.parties = requireInteger(parties, "a Barrier's parties", 1);
  }

  /** The parties that wait for the barrier to fill. It is 0 while the last round is still leaving. */
  get nWaiting(): number {
    return this.state === "filling" ? this.inside.size : 0;
  }

  /** Whether it has been aborted, and not reset since. */
  get broken(): boolean {
    return this.state === "broken";
  }

  /**
   * Waits for the other parties. Gives each a different number from 0 to `parties - 1`, in order of arrival.
   *
   * If cancelled: gives up its place, unless the barrier has already opened.
   */
  wait(): Coroutine<number> {
    return fromSteps(this.#wait());
  }

  /**
   * Empties and mends the barrier. Its parties get `BrokenBarrierError`, even those that it has let go but that have
   * not run yet. Those waiting for the next round wait on. Acts at once, so awaiting is optional.
   */
  reset(): Future<void> {
    this.#become(this.inside.size > 0 ? "resetting" : "filling");
    return alreadyDone();
  }

  /** Breaks the barrier: every wait that has not ended throws `BrokenBarrierError`, until `reset()`. Acts at once. */
  abort(): Future<void> {
    this.#become("broken");
    return alreadyDone();
  }

  /** @internal */
  get emptying(): boolean {
    return this.state === "draining" || this.state === "resetting";
  }

  /** @internal */
  enter(party: Party): void {
    if (this.inside.add(party).size < this.parties) return;
    let place = 0;
    for (const each of this.inside) each.place = place++;
    this.#become("draining");
  }

  /** @internal */
  stopCounting(party: Party): void {
    this.inside.delete(party);
  }

  /** @internal */
  leave(party: Party): void {
    if (this.inside.delete(party) && this.inside.size === 0) this.#become(this.broken ? "broken" : "filling");
  }

  *#wait(): Steps<number> {
    try {
      if (this.emptying && (this.#overflow.contenders > 0 || this.#room() <= 0)) yield* this.#overflow.wait("Barrier");
      return yield* new Party(this);
    } catch (error) {
      this.#overflow.wakeNext(); // In its place, or the next round might never fill.
      throw error;
    }
  }

  #room(): number {
    return this.parties + MOST_EXTRA_WAITERS - this.waiters.contenders;
  }

  #become(state: State): void {
    this.state = state;
    this.waiters.wakeAll();
    if (state === "broken") this.#overflow.wakeAll();
    else if (state === "filling") for (let room = this.#room(); room > 0 && this.#overflow.wakeNext(); room--);
  }
}

function alreadyDone(): Future<void> {
  const done = new Future<void>();
  done.fulfil();
  return done;
}
