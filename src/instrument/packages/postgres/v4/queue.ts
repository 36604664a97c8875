/** A pool's queue of waiters. The pool keeps the object in a closure, so its methods are replaced, and not the object. */
import type { Entry } from "../../../../sync/overload-queue.ts";
import { emptyPool, type Factory } from "../reach.ts";
import { fixesOrder, StatementQueue } from "../statement-queue.ts";
import type { Job, Waiting } from "./internals.ts";

/** The queue's class is private. Its constructor assigns `xs`, which an inherited setter sees while a pool is made. */
export function queuePrototypeOf(factory: Factory): Waiting | undefined {
  let found: Waiting | undefined;
  function set(this: object, value: unknown): void {
    found = Object.getPrototypeOf(this) as Waiting;
    Object.defineProperty(this, "xs", { value, writable: true, enumerable: true, configurable: true });
  }
  // With frozen intrinsics the queue stays the package's own, and a wait for a lease goes on until it has its connection.
  if ("xs" in Object.prototype || !Reflect.defineProperty(Object.prototype, "xs", { set, configurable: true })) return;
  try {
    emptyPool(factory);
  } finally {
    Reflect.deleteProperty(Object.prototype, "xs");
  }
  const { peek, shift, take, remove } = found ?? {};
  if ([peek, shift, take, remove].every((method) => typeof method === "function")) return found;
  throw new TypeError("its pool's queue is not that of version 4.3");
}

export class JobQueue extends StatementQueue<Job> {
  /** The pool finds a connection for the job that `peek` gave, so `shift` must give the same. */
  #peeked: Entry<Job> | undefined = undefined;
  /** What `remove` is about to be asked for, if that is known: a job that has left already, or none. */
  #sought: { job: Job | undefined } | undefined = undefined;

  constructor(waiting: Job[]) {
    super();
    for (const job of waiting) this.add(job);
  }

  peek(): Job | undefined {
    this.#peeked = this.next();
    return this.#peeked?.item;
  }

  override shift(): Job | undefined {
    if (this.#peeked?.rank === undefined) this.peek();
    const entry = this.#peeked;
    this.#peeked = undefined;
    if (entry === undefined) return undefined;
    this.waiters.serve(entry);
    if (!this.keepsOrder && entry.ticket.isLate()) entry.item.keepBack?.();
    return entry.item;
  }

  take(): Job[] {
    const entries = [...this.waiters];
    for (const entry of entries) this.waiters.delete(entry);
    return entries.map(({ item }) => item);
  }

  remove(matches: (job: Job) => boolean): boolean {
    const sought = this.#sought;
    this.#sought = undefined;
    if (sought !== undefined) return sought.job !== undefined && matches(sought.job);
    const entry = this.search(matches);
    return entry !== undefined && this.waiters.delete(entry);
  }

  /** Spares the search that the pool's `cancel` makes. */
  cancelling(job: Job | undefined, cancel: () => unknown): void {
    this.#sought = { job };
    try {
      cancel();
    } finally {
      this.#sought = undefined;
    }
  }

  protected fixesOrder({ q: query }: Job): boolean {
    return query !== undefined && fixesOrder(query, query.handler.options.max);
  }
}
