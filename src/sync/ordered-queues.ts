import { requireFunction, show } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { Queue, type Store } from "./queue.ts";

class Stack<T> implements Store<T> {
  readonly #items: T[] = [];

  get size(): number {
    return this.#items.length;
  }

  push(item: T): void {
    this.#items.push(item);
  }

  shift(): T {
    return this.#items.pop() as T;
  }
}

/** A Queue that gives its newest item first. */
export class LifoQueue<T = unknown> extends Queue<T> {
  /** Holds at most `maxSize` items. By default there is no limit. */
  constructor(maxSize?: number | null) {
    super(maxSize);
    this.items = new Stack();
  }
}

interface Entry<T> {
  item: T;
  serial: number;
}

/** A stable binary heap. It compares first and moves afterwards, so a comparator that throws loses nothing. */
class Heap<T> implements Store<T> {
  readonly #entries: Entry<T>[] = [];
  readonly #compare: (a: T, b: T) => number;
  #serial = 0;

  constructor(compare: (a: T, b: T) => number) {
    this.#compare = compare;
  }

  get size(): number {
    return this.#entries.length;
  }

  push(item: T): void {
    const entries = this.#entries;
    const entry = { item, serial: this.#serial++ };
    let place = entries.length;
    while (place > 0 && this.#precedes(entry, entries[(place - 1) >> 1]!)) place = (place - 1) >> 1;
    for (let index = entries.length; index > place; index = (index - 1) >> 1) {
      entries[index] = entries[(index - 1) >> 1]!;
    }
    entries[place] = entry;
  }

  shift(): T {
    const entries = this.#entries;
    const end = entries.length - 1;
    let place = 0;
    for (let below = 1; below < end; below = 2 * place + 1) {
      if (below + 1 < end && this.#precedes(entries[below + 1]!, entries[below]!)) below++;
      if (!this.#precedes(entries[below]!, entries[end]!)) break;
      place = below;
    }
    // The last entry takes that place, and pushes each entry above it one level up, until the root drops out.
    let carried = entries.pop()!;
    for (let index = end === 0 ? -1 : place; index >= 0; index = (index - 1) >> 1) {
      [entries[index], carried] = [carried, entries[index]!];
    }
    return carried.item;
  }

  #precedes(a: Entry<T>, b: Entry<T>): boolean {
    return (this.#compare(a.item, b.item) || a.serial - b.serial) < 0;
  }
}

function sortKey(value: unknown): number | bigint | string | undefined {
  if (value instanceof Date) return value.getTime();
  return typeof value === "number" || typeof value === "bigint" || typeof value === "string" ? value : undefined;
}

/** In a tuple, the first part with no natural order ends the comparison, so `[priority, job]` needs no tie-breaker. */
function naturalOrder(a: unknown, b: unknown, inTuple = false): number {
  if (Array.isArray(a) && Array.isArray(b)) {
    for (let i = 0; i < a.length && i < b.length; i++) {
      const order = naturalOrder(a[i], b[i], i > 0);
      if (order !== 0) return order;
    }
    return a.length - b.length;
  }
  const [x, y] = [sortKey(a), sortKey(b)];
  if (x !== undefined && y !== undefined && (typeof x === "string") === (typeof y === "string")) {
    return x < y ? -1 : x > y ? 1 : 0;
  }
  if (inTuple) return NaN;
  throw new TypeError(`cannot order ${show(a)} and ${show(b)}: give the PriorityQueue a compare option`);
}

/**
 * A Queue that gives its lowest item first, and equal items in the order in which they were put. Without `compare`
 * it orders numbers, strings, dates, and arrays such as `[priority, job]`.
 */
export class PriorityQueue<T = unknown> extends Queue<T> {
  /** Holds at most `maxSize` items. By default there is no limit. */
  constructor(
    maxSize?: number | null,
    options?: {
      /** As for `Array.sort`: gives less than 0 if `a` is to come out before `b`. */
      compare?: ((a: T, b: T) => number) | null;
    } | null,
  ) {
    super(maxSize);
    if (typeof options === "function") throw new TypeError("give the comparator as an option: { compare }");
    checkOptions("new PriorityQueue", options, { compare: true });
    const compare = options?.compare ?? naturalOrder;
    requireFunction(compare, "compare");
    this.items = new Heap<T>(compare);
  }
}
