import { Chain } from "../base/chain.ts";
import type { Watcher } from "../core/future.ts";
import type { Scope } from "../core/scope.ts";
import type { Task } from "../core/task.ts";
import type { Job } from "../scheduler/scheduler.ts";

class Child implements Watcher, Job {
  readonly task: Task<unknown>;
  older: Child | undefined = undefined;
  newer: Child | undefined = undefined;
  readonly #list: Children;
  readonly #ended: (task: Task<unknown>) => void;

  constructor(list: Children, task: Task<unknown>, ended: (task: Task<unknown>) => void) {
    this.task = task;
    this.#list = list;
    this.#ended = ended;
  }

  canceller(): Scope {
    return this.#list.scope;
  }

  wake(): void {
    this.task.loop.scheduler.enqueue(this);
  }

  run(): void {
    this.#list.delete(this);
    this.#ended(this.task);
  }
}

/** The tasks of a group, oldest first. They are linked through their watchers, which spares each a `Set`'s hashing. */
export class Children extends Chain<Child> implements Iterable<Task<unknown>> {
  /** The group's. */
  readonly scope: Scope;

  constructor(scope: Scope) {
    super();
    this.scope = scope;
  }

  /** In the turn after `task` is done, it leaves the list, and then `ended` is called. */
  adopt<T>(task: Task<T>, ended: (task: Task<T>) => void): void {
    const child = new Child(this, task, ended as (task: Task<unknown>) => void);
    this.add(child);
    task.watch(child);
  }

  /** Includes those that are added meanwhile. None leaves meanwhile, since that takes a job. */
  *[Symbol.iterator](): Iterator<Task<unknown>> {
    for (let child = this.oldest; child !== undefined; child = child.newer) yield child.task;
  }
}
