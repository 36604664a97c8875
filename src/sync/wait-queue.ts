/**
 * The fair, cancellable queue under every primitive.
 *
 * A waiter is *parked* until it is *chosen* or *cancelled*, and stays in the queue until its strand runs. So a
 * primitive can keep newcomers behind those already woken, and a chosen waiter that is cancelled before it runs can
 * pass its turn on (`gaveUp`). Every operation takes constant time, amortised.
 */
import { type Coroutine, Wait } from "../core/coroutine.ts";
import { PARK, type Polled, type Strand } from "../core/strand.ts";

const OUTSIDE = 0;
const PARKED = 1;
const CHOSEN = 2;
const CANCELLED = 3;

export abstract class Waiter<T> extends Wait<T> {
  readonly #queue: WaitQueue;
  state = OUTSIDE;
  strand: Strand | undefined = undefined;
  previous: Waiter<unknown> | undefined = undefined;
  next: Waiter<unknown> | undefined = undefined;

  constructor(queue: WaitQueue) {
    super();
    this.#queue = queue;
  }

  /** Gives the result or throws; or gives `PARK` to join the back of the queue. */
  protected abstract attempt(chosen: boolean, strand: Strand): Polled<T>;

  /** The waiter has left the queue with a cancellation. */
  protected gaveUp(_wasChosen: boolean): void {}

  poll(strand: Strand): Polled<T> {
    const chosen = this.state === CHOSEN;
    if (chosen) this.#queue.remove(this);
    const result = this.attempt(chosen, strand);
    if (result === PARK) this.#queue.add(this, strand);
    return result;
  }

  override interrupt(strand: Strand): boolean {
    this.#queue.markCancelled(this);
    return super.interrupt(strand);
  }

  override abandon(): void {
    const chosen = this.state === CHOSEN;
    this.#queue.remove(this);
    this.gaveUp(chosen);
  }
}

class Turn extends Waiter<void> {
  readonly #description: string;

  constructor(queue: WaitQueue, description: string) {
    super(queue);
    this.#description = description;
  }

  protected attempt(chosen: boolean): Polled<void> {
    return chosen ? undefined : PARK;
  }

  describe(): string {
    return this.#description;
  }
}

export class WaitQueue {
  /** Waiters that are parked or chosen. */
  contenders = 0;
  parked = 0;
  #first: Waiter<unknown> | undefined = undefined;
  #last: Waiter<unknown> | undefined = undefined;
  #firstParked: Waiter<unknown> | undefined = undefined;

  /** Waits until chosen. If cancelled: leaves the queue, and passes nothing on. */
  wait(description: string): Coroutine<void> {
    return new Turn(this, description);
  }

  /** Chooses the longest-parked waiter. False if there is none. */
  wakeNext(): boolean {
    const waiter = this.#firstParked;
    if (waiter === undefined) return false;
    waiter.state = CHOSEN;
    this.parked--;
    this.#skipWoken();
    waiter.strand!.wake();
    return true;
  }

  /** As `wakeNext`, unless a waiter further ahead is already about to run. */
  wakeFirst(): void {
    if (this.#firstParked === this.#first) this.wakeNext();
  }

  wakeAll(): void {
    while (this.wakeNext());
  }

  add(waiter: Waiter<unknown>, strand: Strand): void {
    waiter.state = PARKED;
    waiter.strand = strand;
    waiter.previous = this.#last;
    if (this.#last === undefined) this.#first = waiter;
    else this.#last.next = waiter;
    this.#last = waiter;
    this.#firstParked ??= waiter;
    this.contenders++;
    this.parked++;
  }

  markCancelled(waiter: Waiter<unknown>): void {
    waiter.state = CANCELLED;
    this.contenders--;
    this.parked--;
    this.#skipWoken();
  }

  remove(waiter: Waiter<unknown>): void {
    const { previous, next } = waiter;
    if (previous === undefined) this.#first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    if (waiter.state === CHOSEN) this.contenders--;
    waiter.state = OUTSIDE;
    waiter.previous = waiter.next = waiter.strand = undefined;
  }

  #skipWoken(): void {
    while (this.#firstParked !== undefined && this.#firstParked.state !== PARKED) {
      this.#firstParked = this.#firstParked.next;
    }
  }
}
