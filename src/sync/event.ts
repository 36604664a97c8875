import type { Coroutine } from "../core/coroutine.ts";
import { PARK, type Polled, type Steps } from "../core/strand.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

class EventWaiter extends Waiter<true> {
  readonly #event: Event;

  constructor(event: Event) {
    super(event.waiters);
    this.#event = event;
  }

  protected attempt(chosen: boolean): Polled<true> {
    return chosen || this.#event.isSet() || PARK;
  }

  get waitsOutside(): boolean {
    return this.#event.setFromOutside;
  }

  describe(): string {
    return this.#event.description?.() ?? "Event";
  }
}

/** A flag that tasks can wait for. */
export class Event {
  /** @internal */
  readonly waiters = new WaitQueue();
  /** @internal What the library's own events stand for. */
  description: (() => string) | undefined = undefined;
  /** @internal */
  setFromOutside = false;
  #set = false;

  /** Whether the flag is set. It is not at first. */
  isSet(): boolean {
    return this.#set;
  }

  /** Wakes every waiter. They wake even if the event is cleared before they run. */
  set(): void {
    this.#set = true;
    this.waiters.wakeAll();
  }

  /** Unsets the flag, so that `wait()` waits again. */
  clear(): void {
    this.#set = false;
  }

  /**
   * Waits until the event is set.
   *
   * If cancelled: only this wait ends.
   */
  wait(): Coroutine<true> {
    return new EventWaiter(this);
  }

  /** @internal */
  standFor(description: () => string, setFromOutside: boolean): void {
    this.description = description;
    this.setFromOutside = setFromOutside;
  }
}

export function describedEvent(description: () => string, setFromOutside = false): Event {
  const event = new Event();
  event.standFor(description, setFromOutside);
  return event;
}

export function* untilSet(event: Event): Steps<void> {
  yield* event.wait();
}
