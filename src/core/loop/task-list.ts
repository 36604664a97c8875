import { Chain } from "../../base/chain.ts";
import type { Task } from "../task.ts";

/**
 * The pending tasks of a loop, oldest first, linked through the tasks themselves. A `Set` that turns over this fast
 * keeps what was deleted from it alive until the next full collection, which doubled the cost of an HTTP request.
 *
 * @internal
 */
export class TaskList extends Chain<Task<unknown>> implements Iterable<Task<unknown>> {
  /** Goes through a copy, so the list may change meanwhile. */
  [Symbol.iterator](): Iterator<Task<unknown>> {
    const tasks: Task<unknown>[] = [];
    for (let task = this.oldest; task !== undefined; task = task.newer) tasks.push(task);
    return tasks.values();
  }
}
