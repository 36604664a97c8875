import type { Task } from "../task.ts";

/**
 * The pending tasks of a loop, oldest first, linked through the tasks themselves. A `Set` that turns over this fast
 * keeps what was deleted from it alive until the next full collection, which doubled the cost of an HTTP request.
 */
export class TaskList implements Iterable<Task<unknown>> {
  size = 0;
  #oldest: Task<unknown> | undefined = undefined;
  #newest: Task<unknown> | undefined = undefined;

  add(task: Task<unknown>): void {
    task.older = this.#newest;
    if (this.#newest === undefined) this.#oldest = task;
    else this.#newest.newer = task;
    this.#newest = task;
    this.size++;
  }

  delete(task: Task<unknown>): void {
    const { older, newer } = task;
    if (older === undefined && this.#oldest !== task) return;
    if (older === undefined) this.#oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.#newest = older;
    else newer.older = older;
    task.older = task.newer = undefined;
    this.size--;
  }

  /** Goes through a copy, so the list may change meanwhile. */
  [Symbol.iterator](): Iterator<Task<unknown>> {
    const tasks: Task<unknown>[] = [];
    for (let task = this.#oldest; task !== undefined; task = task.newer) tasks.push(task);
    return tasks.values();
  }
}
