import type { Entry } from "../../../sync/overload-queue.ts";
import { ArrayQueue } from "../../pools/array-queue.ts";

/** tarn's `pendingAcquires`. tarn looks for every waiter that has failed, so that search must take constant time. */
export class TarnQueue<Item> extends ArrayQueue<Item> {
  readonly #entries = new WeakMap<object, Entry<Item>>();
  /** Those whose connection failed its validation. They have had their turn, and go first. */
  readonly #returned: Item[] = [];
  #foundReturned = -1;

  constructor(waiting: Iterable<Item>) {
    super("tarn", []);
    for (const item of waiting) this.add(item);
  }

  override get length(): number {
    return this.#returned.length + super.length;
  }

  /** The one that is failed when a connection cannot be opened. */
  get 0(): Item | undefined {
    return this.#returned[0] ?? this.waiters.oldest?.item;
  }

  override shift(): Item | undefined {
    return this.#returned.shift() ?? super.shift();
  }

  unshift(item: Item): number {
    this.#returned.unshift(item);
    return this.length;
  }

  indexOf(item: Item): number {
    const entry = this.#entries.get(item as object);
    this.#foundReturned = this.#returned.indexOf(item);
    return Math.max(this.select(entry?.rank === undefined ? undefined : entry), this.#foundReturned);
  }

  override splice(): Item[] {
    const index = this.#foundReturned;
    this.#foundReturned = -1;
    return index < 0 ? super.splice() : this.#returned.splice(index, 1);
  }

  override *[Symbol.iterator](): Iterator<Item> {
    yield* this.#returned;
    for (const { item } of this.waiters) yield item;
  }

  protected override add(item: Item): Entry<Item> {
    const entry = super.add(item);
    this.#entries.set(item as object, entry);
    return entry;
  }
}
