import { Awaitable } from "../core/awaitable.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { requireFunction, requireInteger, show } from "../core/errors.ts";
import { Latch } from "../core/latch.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { perform } from "../core/work.ts";
import { cancellable } from "./bridge.ts";
import { sleep } from "./sleep.ts";
import { TaskGroup } from "./task-group.ts";

/** Calls `visit` with each item of an async source, and closes the source if it stops early. */
function* forEachAsync<Item>(items: AsyncIterable<Item>, visit: (item: Item) => Steps<void> | undefined): Steps<void> {
  const source = items[Symbol.asyncIterator]();
  const { asyncGenerators } = currentStrand().scope.loop;
  let pull: Promise<IteratorResult<Item>> | undefined;
  asyncGenerators.add(source);
  try {
    for (;;) {
      pull = source.next();
      const step = yield* pull instanceof Awaitable ? (pull as Awaitable<IteratorResult<Item>>) : cancellable(pull);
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
    if (pull === undefined || currentStrand().scope.members().length > 0) yield* perform(() => closed);
    throw error;
  } finally {
    asyncGenerators.delete(source);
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
  const positions = new Map<Task<unknown>, number>();
  const describe = (): string => `one of its ${positions.size} items`;
  let slotFreed: Latch | undefined;
  let itemCancelled: Task<unknown> | undefined;

  const group = new TaskGroup();
  group.onChildEnded = (child) => {
    if (child.cancelled()) {
      itemCancelled ??= child;
      group.cancel();
    } else if (!child.failed()) {
      results[positions.get(child)!] = child.result();
    }
    positions.delete(child);
    slotFreed?.open();
  };
  function* waitForSlot(): Steps<void> {
    yield* (slotFreed = new Latch(describe, group.children));
  }
  const launch = (item: Item): Steps<void> | undefined => {
    const index = results.push(undefined) - 1;
    positions.set(
      group.createTask(() => mapper(item, index)),
      index,
    );
    return positions.size < limit ? undefined : waitForSlot();
  };
  yield* group.run(function* () {
    if (Symbol.asyncIterator in Object(items)) return yield* forEachAsync(items as AsyncIterable<Item>, launch);
    for (const item of items as Iterable<Item>) {
      const slot = launch(item);
      if (slot !== undefined) yield* slot;
    }
  });

  for (const exception of group.errors.slice(1)) {
    currentStrand().scope.loop.callExceptionHandler({ message: "Another item of mapConcurrent() failed", exception });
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
  options: { limit: number },
): Coroutine<Result[]> {
  return fromSteps(map<Item, Result>(items, mapper, options?.limit));
}
