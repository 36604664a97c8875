import { type CancelReason, OverloadError, requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { currentCause } from "../core/cancellation/cause.ts";
import { type Coroutine, Wait, withBody } from "../core/coroutine.ts";
import { PARK, type Polled, type Steps, type Strand } from "../core/strand.ts";
import { perform, requireWork, type Work } from "../core/work.ts";
import type { Timer } from "../scheduler/timer-heap.ts";
import { type Entry, OverloadQueue } from "./overload-queue.ts";
import { LATE_FOR, Ticket } from "./ticket.ts";

export interface LimiterOptions {
  /** How many callers may wait. One more gets an `OverloadError` at once. By default there is no limit. */
  maxWaiting?: number | null;
}

const OPTIONS: OptionNames<LimiterOptions> = { maxWaiting: true };

/** The places of a Limiter. While one is free, only callers whose deadlines have passed are in the queue. */
class Places {
  readonly queue = new OverloadQueue<Admission>("Limiter");
  taken = 0;
  readonly #size: number;
  readonly #maxWaiting: number;

  constructor(size: number, maxWaiting: number) {
    this.#size = size;
    this.#maxWaiting = maxWaiting;
  }

  /** Takes a place, or else gives the caller's entry in the queue. */
  ask(admission: Admission, ticket: Ticket): Entry<Admission> | undefined {
    const { queue } = this;
    if (this.taken < this.#size) {
      if (ticket.isLate()) return queue.add(admission, ticket);
      this.taken++;
      return void queue.noteHolder(ticket);
    }
    if (queue.size < this.#maxWaiting) return queue.add(admission, ticket);
    queue.reportRejection(ticket, "full");
    throw new OverloadError(`the Limiter is full: ${this.taken} active and ${queue.size} waiting. Try again later`);
  }

  release(): void {
    this.taken--;
    this.handOut();
  }

  handOut(): void {
    while (this.taken < this.#size) {
      const entry = this.queue.next();
      if (entry === undefined) return;
      if (entry.ticket.isLate()) return entry.item.lookAgainLater();
      this.queue.serve(entry);
      this.taken++;
      entry.item.admit();
    }
  }
}

/** A waiter's place is taken for it when it is chosen. */
class Admission extends Wait<void> {
  readonly #places: Places;
  #strand: Strand | undefined = undefined;
  #entry: Entry<Admission> | undefined = undefined;
  #nextLook: Timer | undefined = undefined;
  #isAdmitted = false;
  #reason: CancelReason = "cancel";

  constructor(places: Places) {
    super();
    this.#places = places;
  }

  poll(strand: Strand): Polled<void> {
    if (this.#isAdmitted) return undefined;
    this.#strand = strand;
    this.#entry = this.#places.ask(this, new Ticket(strand.scope));
    if (this.#entry === undefined) return undefined;
    this.#places.handOut();
    return PARK;
  }

  admit(): void {
    this.#stopLooking();
    this.#isAdmitted = true;
    this.#strand!.wake();
  }

  /** It is next, but its deadline has passed. If it is not cancelled after all, there may be no release to admit it. */
  lookAgainLater(): void {
    if (this.#nextLook !== undefined) return;
    const { scheduler } = this.#strand!.scope.loop;
    const run = (): void => {
      this.#nextLook = undefined;
      this.#places.handOut();
    };
    this.#nextLook = { deadline: scheduler.clock.now() + LATE_FOR, serial: 0, heapIndex: -1, run };
    scheduler.addTimer(this.#nextLook);
  }

  override interrupt(strand: Strand): boolean {
    this.#stopLooking();
    this.#places.queue.delete(this.#entry!);
    this.#reason = currentCause()?.reason ?? "cancel";
    return super.interrupt(strand);
  }

  override abandon(): void {
    if (this.#isAdmitted) return this.#places.release();
    // Not in `interrupt`, which is inside `cancel()` and must run none of the program's code.
    this.#places.queue.reportRejection(this.#entry!.ticket, this.#reason);
    this.#places.handOut();
  }

  describe(): string {
    return `Limiter, ${this.#places.queue.size} waiting`;
  }

  #stopLooking(): void {
    if (this.#nextLook !== undefined) this.#strand!.scope.loop.scheduler.removeTimer(this.#nextLook);
    this.#nextLook = undefined;
  }
}

function* hold<T>(places: Places, body: Work<T>): Steps<T> {
  requireWork(body, "hold()");
  yield* new Admission(places);
  try {
    return yield* perform(body);
  } finally {
    places.release();
  }
}

function countOf(value: number, what: string, least: number): number {
  return value === Infinity ? value : requireInteger(value, what, least);
}

/**
 * Lets up to `size` callers in at once, in an order that keeps a service answering when it is offered more than it can do.
 *
 * While no caller has waited for 100 ms, it is first come, first served. After that, requests that have held it before go
 * first, and then the newest, which still have the time to finish. A request is all the code under one deadline, with
 * its child tasks and inner timeouts. A caller with no deadline keeps its turn. One whose deadline has passed is not let in.
 *
 * A queue that is long but does not grow, as behind a fixed number of workers, still serves its oldest callers while they
 * have half of their time left. With a deadline of less than about five times the usual wait, some of them time out.
 * A long job takes turns with new requests once it has been using the Limiter for a second.
 */
export class Limiter {
  readonly #places: Places;

  /** `size` is 1 or more, and may be `Infinity`. */
  constructor(size: number, options?: LimiterOptions | null) {
    if (options != null && typeof options !== "object") {
      throw new TypeError(`a Limiter's options must be an object, as in { maxWaiting: 100 }, not ${show(options)}`);
    }
    checkOptions("Limiter", options, OPTIONS);
    const maxWaiting = options?.maxWaiting ?? Infinity;
    this.#places = new Places(countOf(size, "a Limiter's size", 1), countOf(maxWaiting, "a Limiter's maxWaiting", 0));
  }

  /** How many callers are in. */
  get active(): number {
    return this.#places.taken;
  }

  /** How many callers are waiting. */
  get waiting(): number {
    return this.#places.queue.size;
  }

  /**
   * Waits for a place, runs `body`, and gives the place back. Gives the body's result. Throws `OverloadError` if it would
   * have to wait, and `maxWaiting` callers do so already.
   *
   * If cancelled: the body is cancelled, or never begins; no place stays taken.
   */
  hold<T>(body: Work<T>): Coroutine<T> {
    return withBody("hold", hold(this.#places, body));
  }
}
