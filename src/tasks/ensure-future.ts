import { isCoroutine } from "../core/coroutine.ts";
import { currentScope } from "../core/current.ts";
import { RuntimeError, show } from "../base/errors.ts";
import { Future } from "../core/future.ts";
import { checkOptions } from "../base/options.ts";
import { isThenable, type ResultOf, type Work } from "../core/work.ts";
import { PromiseFuture } from "./promises/promise-future.ts";
import type { EventLoop } from "../core/loop/loop-facade.ts";

/** Work, a future or a promise. */
export type Waitable<T = unknown> = Work<T> | PromiseLike<T>;

const LOOP_OPTION = { loop: true } as const;

function requireWaitable(value: unknown): void {
  if (typeof value === "function" || isCoroutine(value) || isThenable(value)) return;
  throw new TypeError(`expected a function, Coroutine, Future or promise, not ${show(value)}`);
}

/** Gives a future unchanged, makes a task of work, and wraps a promise in a future. */
export function ensureFuture<F extends Future<unknown>>(
  future: F,
  options?: {
    /** The loop for a new task or future; by default the current one. A future of another loop is refused. */
    loop?: EventLoop | null;
  } | null,
): F;
export function ensureFuture<W extends Waitable>(
  waitable: W,
  options?: { loop?: EventLoop | null } | null,
): Future<ResultOf<W>>;
export function ensureFuture(waitable: Waitable, options?: { loop?: EventLoop | null } | null): Future<unknown> {
  checkOptions("ensureFuture", options, LOOP_OPTION);
  if (waitable instanceof Future) {
    if (options?.loop == null || options.loop === waitable.loop.publicLoop) return waitable;
    throw new RangeError(`${waitable.label()} belongs to another loop: make it with this loop's createFuture()`);
  }
  requireWaitable(waitable);
  const loop = options?.loop ?? currentScope().loop.publicLoop;
  if (typeof waitable === "function" || isCoroutine(waitable)) return loop.createTask(waitable);
  return new PromiseFuture(waitable, loop);
}

/** As `cancellable`, for the library's own foreign calls, whose late results hold nothing that must be released. */
export function abandonable<T>(promise: PromiseLike<T>): Future<T> {
  return ensureFuture(promise);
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
    if (item instanceof Future && (loop ??= item.getLoop()) !== item.loop.publicLoop) {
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
