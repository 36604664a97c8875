import { Chain, type Link } from "../../base/chain.ts";

/**
 * The pending tasks of a loop, oldest first, linked through the tasks themselves. A `Set` that turns over this fast
 * keeps what was deleted from it alive until the next full collection, which doubled the cost of an HTTP request.
 *
 * @internal
 */
export class TaskList<T extends Link<T>> extends Chain<T> implements Iterable<T> {
  /** Goes through a copy, so the list may change meanwhile. */
  [Symbol.iterator](): Iterator<T> {
    const tasks: T[] = [];
    for (let task = this.oldest; task !== undefined; task = task.newer) tasks.push(task);
    return tasks.values();
  }
}
