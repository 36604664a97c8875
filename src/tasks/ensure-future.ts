import { isCoroutine } from "../core/coroutine.ts";
import { currentScope, outsideScopes } from "../core/current.ts";
import { RuntimeError, show } from "../core/errors.ts";
import type { EventLoop } from "../core/event-loop-type.ts";
import { Future } from "../core/future.ts";
import { isThenable, type ResultOf, type Work } from "../core/work.ts";

/** Work, a future or a promise. */
export type Waitable<T = unknown> = Work<T> | PromiseLike<T>;

/** Follows a promise. Cancelling it only stops the waiting; a later rejection is dropped. */
class PromiseFuture<T> extends Future<T> {
  /** Shared by the futures of one promise, whose reactions could never be taken back if each had its own. */
  static readonly #followers = new WeakMap<object, Set<Future<unknown>>>();
  readonly #peers: Set<Future<unknown>>;

  constructor(promise: PromiseLike<T>, loop: EventLoop) {
    super({ loop });
    this.#peers = PromiseFuture.#followersOf(promise).add(this);
  }

  static #followersOf(promise: PromiseLike<unknown>): Set<Future<unknown>> {
    const known = PromiseFuture.#followers.get(promise);
    if (known !== undefined) return known;
    const futures = new Set<Future<unknown>>();
    PromiseFuture.#followers.set(promise, futures);
    const settle = (how: "fulfil" | "fail") => (outcome: unknown) => {
      PromiseFuture.#followers.delete(promise);
      for (const future of futures) if (!future.done()) future[how](outcome);
      futures.clear();
    };
    const native = Promise.resolve(promise);
    void outsideScopes(() => native.then(settle("fulfil"), settle("fail")));
    return futures;
  }

  override cancel(message?: string | null): boolean {
    this.#peers.delete(this);
    return super.cancel(message);
  }

  override describe(): string {
    return "a foreign promise";
  }
}

export function isPromiseFuture(future: Future<unknown>): boolean {
  return future instanceof PromiseFuture;
}

function requireWaitable(value: unknown): void {
  if (typeof value === "function" || isCoroutine(value) || isThenable(value)) return;
  throw new TypeError(`expected a function, Coroutine, Future or promise, not ${show(value)}`);
}

/** Gives a future unchanged, makes a task of work, and wraps a promise in a future. */
export function ensureFuture<F extends Future<unknown>>(future: F, options?: { loop?: EventLoop | null } | null): F;
export function ensureFuture<W extends Waitable>(
  waitable: W,
  options?: { loop?: EventLoop | null } | null,
): Future<ResultOf<W>>;
export function ensureFuture(waitable: Waitable, options?: { loop?: EventLoop | null } | null): Future<unknown> {
  if (waitable instanceof Future) {
    if (options?.loop == null || options.loop === waitable.loop) return waitable;
    throw new RangeError(`${waitable.label()} belongs to another loop: make it with this loop's createFuture()`);
  }
  requireWaitable(waitable);
  const loop = options?.loop ?? (currentScope().loop as EventLoop);
  if (typeof waitable === "function" || isCoroutine(waitable)) return loop.createTask(waitable);
  return new PromiseFuture(waitable, loop);
}

export function toList<T>(items: Iterable<T>, caller: string): T[] {
  // Futures and Coroutines are iterable too, for the sake of yield*.
  if (typeof items?.[Symbol.iterator] !== "function" || isThenable(items) || typeof items === "string") {
    throw new TypeError(`${caller} takes one list, as in [a, b], not ${show(items)}`);
  }
  return [...items];
}

/** One future for each item, the same one for a repeated item. Starts nothing unless every item is valid. */
export function ensureFutures(items: Iterable<Waitable>, caller: string): Future<unknown>[] {
  const list = toList(items, caller);
  let loop: EventLoop | undefined;
  for (const item of list) {
    requireWaitable(item);
    if (item instanceof Future && (loop ??= item.getLoop()) !== item.loop) {
      throw new RuntimeError(`${caller} was given futures of different loops`);
    }
  }
  const options = { loop };
  const made = new Map<unknown, Future<unknown>>();
  return list.map((item) => {
    // A function is a recipe, so each mention of it runs.
    if (item instanceof Future || typeof item === "function") return ensureFuture(item, options);
    if (!made.has(item)) made.set(item, ensureFuture(item, options));
    return made.get(item)!;
  });
}
