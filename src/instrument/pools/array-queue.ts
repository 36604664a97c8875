import type { Entry } from "../../sync/overload-queue.ts";
import { PoolQueue } from "./pool-queue.ts";

/** For a pool whose queue is an array. It removes a waiter by a search and then `splice`, so no true index is needed. */
export class ArrayQueue<Item> extends PoolQueue<Item> {
  #found: Entry<Item> | undefined = undefined;

  findIndex(matches: (item: Item) => boolean): number {
    return this.select(this.search(matches));
  }

  /** Removes what the latest search found. */
  splice(): Item[] {
    const entry = this.#found;
    this.#found = undefined;
    return entry !== undefined && this.waiters.delete(entry) ? [entry.item] : [];
  }

  slice(): Item[] {
    return [...this];
  }

  map<Result>(change: (item: Item) => Result): Result[] {
    return this.slice().map(change);
  }

  protected select(entry: Entry<Item> | undefined): number {
    this.#found = entry;
    return entry === undefined ? -1 : 0;
  }
}
