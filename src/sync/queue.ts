import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { Deque } from "../base/deque.ts";
import { nameError, requireInteger } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { PARK, type Polled } from "../core/strand.ts";
import { warnOnce } from "../base/warnings.ts";
import { describedEvent, untilSet } from "./event.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

/** `getNowait()` found no item. */
export class QueueEmpty extends Error {
  static {
    nameError(this, "QueueEmpty");
  }
}

/** `putNowait()` found no room. */
export class QueueFull extends Error {
  static {
    nameError(this, "QueueFull");
  }
}

/** The queue was shut down: it takes no more items, or has no more to give. */
export class QueueShutDown extends Error {
  static {
    nameError(this, "QueueShutDown");
  }
}

/** Decides the order in which a queue gives its items. */
export interface Store<T> {
  readonly size: number;
  push(item: T): void;
  shift(): T;
}

/** An item leaves the queue only when its getter runs, so a cancelled getter cannot lose one. */
class Getter<T, Result = T> extends Waiter<Result> {
  protected readonly queue: Queue<T>;

  constructor(queue: Queue<T>) {
    super(queue.getters);
    this.queue = queue;
  }

  protected attempt(): Polled<Result> {
    return this.queue.empty() && !this.queue.isShutDown ? PARK : (this.queue.getNowait() as unknown as Result);
  }

  protected override gaveUp(wasChosen: boolean): void {
    if (wasChosen && !this.queue.empty()) this.queue.getters.wakeNext();
  }

  describe(): string {
    return "an item from an empty Queue";
  }
}

class NextItem<T> extends Getter<T, IteratorResult<T, undefined>> {
  protected override attempt(): Polled<IteratorResult<T, undefined>> {
    if (!this.queue.empty()) return { done: false, value: this.queue.getNowait() };
    return this.queue.isShutDown ? { done: true, value: undefined } : PARK;
  }
}

class Putter<T> extends Waiter<void> {
  readonly #queue: Queue<T>;
  readonly #item: T;

  constructor(queue: Queue<T>, item: T) {
    super(queue.putters);
    this.#queue = queue;
    this.#item = item;
  }

  protected attempt(chosen: boolean): Polled<void> {
    if (this.#queue.full() && !this.#queue.isShutDown) return PARK;
    try {
      this.#queue.putNowait(this.#item);
    } catch (error) {
      this.gaveUp(chosen); // A comparator refused the item, so the room is still free.
      throw error;
    }
  }

  protected override gaveUp(wasChosen: boolean): void {
    if (wasChosen && !this.#queue.full()) this.#queue.putters.wakeNext();
  }

  describe(): string {
    return `room in a full Queue of ${this.#queue.maxSize}`;
  }
}

/** A first-in, first-out queue between tasks. `for await` takes items until it is shut down and empty. */
export class Queue<T = unknown> implements AsyncIterable<T> {
  /** The most items that it holds. 0 or less means no limit. */
  readonly maxSize: number;
  /** @internal */
  readonly getters = new WaitQueue();
  /** @internal */
  readonly putters = new WaitQueue();
  /** @internal */
  items: Store<T> = new Deque();
  /** @internal */
  isShutDown = false;
  #unfinished = 0;
  readonly #finished = describedEvent(() => `Queue.join, ${this.#unfinished} unfinished`);

  /** Holds at most `maxSize` items. By default there is no limit. */
  constructor(maxSize?: number | null) {
    maxSize ??= 0;
    this.maxSize = maxSize < 0 || maxSize === Infinity ? maxSize : requireInteger(maxSize, "a Queue's maxSize", 0);
    this.#finished.set();
  }

  /** How many items it holds. */
  qsize(): number {
    return this.items.size;
  }

  /** Whether it holds no items. */
  empty(): boolean {
    return this.items.size === 0;
  }

  /** Whether it holds `maxSize` items. A queue with no limit is never full. */
  full(): boolean {
    return this.maxSize > 0 && this.items.size >= this.maxSize;
  }

  /**
   * Adds an item, waiting for room.
   *
   * If cancelled: the item is not added.
   */
  put(item: T): Coroutine<void> {
    return new Putter(this, item);
  }

  /** Adds an item at once, or throws `QueueFull` or `QueueShutDown`. */
  putNowait(item: T): void {
    if (this.isShutDown) throw new QueueShutDown("the queue is shut down and takes no more items");
    if (this.full())
      throw new QueueFull(`the queue holds its maxSize of ${this.maxSize}: await put() to wait for room`);
    this.items.push(item);
    this.#unfinished++;
    this.#finished.clear();
    this.getters.wakeNext();
  }

  /**
   * Takes the next item, waiting for one.
   *
   * If cancelled: no item is taken.
   */
  get(): Coroutine<T> {
    return new Getter(this);
  }

  /** Takes the next item at once. With none it throws `QueueEmpty`, or after `shutdown()`, `QueueShutDown`. */
  getNowait(): T {
    if (this.items.size === 0) {
      if (this.isShutDown) throw new QueueShutDown("the queue is shut down and has no more items");
      throw new QueueEmpty("the queue is empty: await get() to wait for an item");
    }
    const item = this.items.shift();
    this.putters.wakeNext();
    return item;
  }

  /** Says that one item that was taken has been dealt with. */
  taskDone(): void {
    if (this.#unfinished === 0) throw new RangeError("taskDone() was called more often than items were put");
    if (--this.#unfinished === 0) this.#finished.set();
  }

  /**
   * Waits until `taskDone()` has been called for every item that was put.
   *
   * If cancelled: only this wait ends.
   */
  join(): Coroutine<void> {
    return fromSteps(untilSet(this.#finished));
  }

  /** Refuses new items, and wakes every waiter. The items left can still be taken, unless `immediate` drops them. */
  shutdown(
    options?: {
      /** Drops the items that are left, and counts them as done for `join()`. */
      immediate?: boolean | null;
    } | null,
  ): void {
    checkOptions("queue.shutdown", options, { immediate: true });
    if ((options as unknown) === true) {
      warnOnce("ASYNCIO_POSITIONAL_OPTION", "queue.shutdown(true) keeps the items: pass { immediate: true }");
    }
    this.isShutDown = true;
    if (options?.immediate) {
      this.#unfinished = Math.max(this.#unfinished - this.items.size, 0);
      this.items = new Deque();
      if (this.#unfinished === 0) this.#finished.set();
    }
    this.getters.wakeAll();
    this.putters.wakeAll();
  }

  /** Takes items as `get()` does, until the queue is shut down and empty. */
  [Symbol.asyncIterator](): AsyncIterator<T, undefined> {
    return { next: () => new NextItem(this) };
  }
}
