import { Awaitable } from "../core/awaitable.ts";
import { type Coroutine, withBody } from "../core/coroutine.ts";
import { requireFunction, requireInteger, show } from "../base/errors.ts";
import { Latch } from "../core/latch.ts";
import { checkOptions } from "../base/options.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { perform } from "../core/work.ts";
import { abandonable } from "./ensure-future.ts";
import { sleep } from "./sleep.ts";
import { TaskGroup } from "./task-group.ts";

/** Calls `visit` with each item of an async source, and closes the source if it stops early. */
function* forEachAsync<Item>(items: AsyncIterable<Item>, visit: (item: Item) => Latch | undefined): Steps<void> {
  const source = items[Symbol.asyncIterator]();
  const { loop } = currentStrand().scope;
  let pull: Promise<IteratorResult<Item>> | undefined;
  loop.holdAsyncGenerator(source);
  try {
    for (;;) {
      pull = source.next();
      const step = yield* pull instanceof Awaitable ? (pull as Awaitable<IteratorResult<Item>>) : abandonable(pull);
      pull = undefined;
      if (step.done === true) return;
      yield* visit(step.value) ?? [];
    }
  } catch (error) {
    const closed = Promise.resolve(source.return?.());
    // A source in the middle of a pull closes only after it. That is worth waiting for if the cancellation reached
    // it and it is cleaning up; if it is stuck on a foreign promise it may never happen.
    closed.catch(() => {});
    if (pull !== undefined) yield* sleep(0);
    if (pull === undefined || !currentStrand().scope.idle) yield* perform(() => closed);
    throw error;
  } finally {
    loop.releaseAsyncGenerator(source);
  }
}

function* map<Item, Result>(
  items: Iterable<Item> | AsyncIterable<Item>,
  mapper: (item: Item, index: number) => unknown,
  limit: number,
): Steps<Result[]> {
  requireFunction(mapper, "the mapper of mapConcurrent()");
  if (limit !== Infinity) requireInteger(limit, "the limit of mapConcurrent()", 1);
  if (!(Symbol.asyncIterator in Object(items) || Symbol.iterator in Object(items))) {
    throw new TypeError(`mapConcurrent() takes an iterable or an async iterable, not ${show(items)}`);
  }
  const results: unknown[] = [];
  const group = new TaskGroup();
  const describe = (): string => `one of its ${group.children.size} items`;
  let slotFreed: Latch | undefined;
  let itemCancelled: Task<unknown> | undefined;

  /** Gives what to wait for if there is now no room for another. */
  function launch(item: Item): Latch | undefined {
    const index = results.push(undefined) - 1;
    const ended = (child: Task<unknown>): void => {
      group.childEnded(child);
      if (child.cancelled()) {
        itemCancelled ??= child;
        group.cancel();
      } else if (!child.failed()) {
        results[index] = child.result();
      }
      slotFreed?.open();
    };
    group.spawn(() => mapper(item, index), undefined, ended);
    return group.children.size < limit ? undefined : (slotFreed = new Latch(describe, group.children));
  }

  yield* group.run(function* () {
    if (Symbol.asyncIterator in Object(items)) return yield* forEachAsync(items as AsyncIterable<Item>, launch);
    for (const item of items as Iterable<Item>) {
      const slot = launch(item);
      if (slot !== undefined) yield* slot;
    }
  });

  for (const exception of group.errors.slice(1)) {
    currentStrand().scope.loop.facade.callExceptionHandler({
      message: "Another item of mapConcurrent() failed",
      exception,
    });
  }
  if (group.errors.length > 0) throw group.errors[0];
  itemCancelled?.result();
  return results as Result[];
}

/**
 * Runs `mapper` on each item as a task, at most `limit` at once, and gives the results in order. An item is pulled
 * only when there is room for it. The first failure cancels the rest, and is thrown once they have cleaned up.
 *
 * If cancelled: cancels the running items, waits for them, and closes the source.
 */
export function mapConcurrent<Item, Result>(
  items: Iterable<Item> | AsyncIterable<Item>,
  mapper: (item: Item, index: number) => Steps<Result> | PromiseLike<Result> | Result,
  options: {
    /** The most items in progress at once: a whole number from 1, or `Infinity`. */
    limit: number;
  },
): Coroutine<Result[]> {
  checkOptions("mapConcurrent", options, { limit: true });
  return withBody("mapConcurrent", map<Item, Result>(items, mapper, options?.limit));
}
