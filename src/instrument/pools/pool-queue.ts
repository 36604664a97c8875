/**
 * Takes the place of a pool's own queue, from the first call that can be cancelled. The pool still adds, counts, times out
 * and rejects its waiters, so its options and counters work as before. Only the choice of who is next is made here.
 * Waiters with no deadline stay in the order in which they came.
 */
import { type Entry, OverloadQueue } from "../../sync/overload-queue.ts";
import { Ticket } from "../../sync/ticket.ts";
import type { PoolWait } from "./pool-wait.ts";

export class PoolQueue<Item> {
  readonly waiters: OverloadQueue<Item>;
  #arriving: PoolWait<Item> | undefined = undefined;

  /** `name` is the package's. `waiting` are those in the queue that this replaces. */
  constructor(name: string, waiting: Iterable<Item>) {
    this.waiters = new OverloadQueue(name);
    for (const item of waiting) this.waiters.add(item, new Ticket(undefined));
  }

  get length(): number {
    return this.waiters.size;
  }

  /** Calls `ask`, in which the pool may add the item of `wait`. A listener of the pool's may ask too, so calls can nest. */
  during<T>(wait: PoolWait<Item> | undefined, ask: () => T): T {
    const outer = this.#arriving;
    this.#arriving = wait;
    wait?.asks(this.waiters);
    try {
      return ask();
    } finally {
      this.#arriving = outer;
    }
  }

  push(item: Item): number {
    this.add(item);
    return this.length;
  }

  shift(): Item | undefined {
    const entry = this.waiters.next();
    if (entry !== undefined) this.waiters.serve(entry);
    return entry?.item;
  }

  /** Oldest first. */
  *[Symbol.iterator](): Iterator<Item> {
    for (const { item } of this.waiters) yield item;
  }

  protected add(item: Item): Entry<Item> {
    const wait = this.#arriving;
    this.#arriving = undefined;
    return wait?.join(item) ?? this.waiters.add(item, new Ticket(undefined));
  }

  /** A pool looks for a waiter when its own timeout has passed, so that is the oldest, and the search is short. */
  protected search(matches: (item: Item) => boolean): Entry<Item> | undefined {
    for (const entry of this.waiters) if (matches(entry.item)) return entry;
    return undefined;
  }
}
