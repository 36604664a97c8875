/**
 * Waits for a connection. A query waits as a job in its pool's queue. So do `begin` and `reserve`, which need a connection
 * of their own, a *lease*, before they make any query.
 */
import { clearTimeout, setImmediate } from "../../../../base/real-timers.ts";
import { enterScope, inheritedScope } from "../../../../core/current.ts";
import { Call } from "../../../base/call.ts";
import type { Patches } from "../../../base/patches.ts";
import { inScope, outsideScopes } from "../../../base/scopes.ts";
import { PoolWait } from "../../../pools/pool-wait.ts";
import type { Factory } from "../reach.ts";
import { type Job, type Query4, WAIT, type Waiting } from "./internals.ts";
import { JobQueue, queuePrototypeOf } from "./queue.ts";

function pushLease(queue: JobQueue, job: Job): void {
  const call = Call.begin("the wait for a connection");
  const { resolve, reject } = job;
  const refusal = call?.refusal();
  // This runs in a microtask of the pool's own, which goes on to open connections.
  enterScope(outsideScopes(inheritedScope)!);
  if (refusal !== undefined) return void setImmediate(() => reject(refusal));
  const wait = call && new PoolWait<Job>(call);
  job.reject = (error) => (call?.end(), reject(error));
  job.resolve = (lease) => {
    const { release } = lease;
    lease.release = () => outsideScopes(release);
    const use = (): void => (call?.end(), resolve(lease));
    if (wait === undefined) use();
    else wait.receive(undefined, use, lease.release);
  };
  call?.watch(() => {
    // That of `queue_timeout`, which would search the whole queue for it.
    if (typeof job.timer === "object" && job.timer !== null) clearTimeout(job.timer);
    wait!.leave();
    reject(call.fail());
  });
  queue.during(wait, () => queue.push(job));
}

function pushQuery(queue: JobQueue, job: Job): void {
  const query = job.q;
  const wait = query?.[WAIT];
  if (wait !== undefined) {
    // The pool would write it at once. Instead it leaves the connection free, and asks again if it is not cancelled.
    job.keepBack = () => {
      job.run = (connection) => {
        const { unref_sockets: unrefsIdle } = query!.handler.options;
        if (unrefsIdle === true && connection.sent.length + connection.pending.length === 0) connection.unref();
        wait.receive(undefined, () => query!.handler(query!));
      };
    };
  }
  queue.during(wait, () => queue.push(job));
}

/** By the package's queue, and by its pool's options. */
const queues = new WeakMap<object, JobQueue>();
/** The prototypes of the package's queues, while they are patched. */
const patched = new WeakSet<object>();
/** Set while a pool is made to show its queue. */
let see: ((waiting: Waiting) => void) | undefined;

/** The methods are the object's own, so that those who wait are still served when the patches are undone. */
function takeOver(waiting: Waiting): JobQueue {
  const known = queues.get(waiting);
  if (known !== undefined) return known;
  const queue = new JobQueue(waiting.take());
  const prototype = Object.getPrototypeOf(waiting) as object;
  queues.set(waiting, queue);
  Object.defineProperty(waiting, "length", { get: () => queue.length, configurable: true });
  Object.assign(waiting, {
    push: (job) => (job.lease === true && inScope() && patched.has(prototype) ? pushLease : pushQuery)(queue, job),
    peek: () => queue.peek(),
    shift: () => queue.shift(),
    take: () => queue.take(),
    remove: (matches) => (see?.(waiting), queue.remove(matches)),
  } satisfies Waiting);
  return queue;
}

function queueOf({ handler }: Query4): JobQueue | undefined {
  if (!queues.has(handler.options)) {
    // The pool looks in its queue for the query to cancel. This is none, so nothing else happens.
    see = (waiting) => queues.set(handler.options, takeOver(waiting));
    handler.cancel({} as Query4);
    see = undefined;
  }
  return queues.get(handler.options);
}

/** Call it before the package sees the query. */
export function expectWait(query: Query4, call: Call): void {
  const queue = queueOf(query);
  if (queue === undefined) return;
  const wait = (query[WAIT] = new PoolWait<Job>(call));
  // It may get a connection without passing through the queue. Under a lease the package replaces this.
  query.onwrite ??= () => queue.waiters.noteHolder(wait.ticket);
}

/** The package's `cancel`, for a query that has not reached a connection. */
export function cancelWait(query: Query4): void {
  const cancel = (): unknown => query.handler.cancel(query);
  const wait = query[WAIT];
  if (wait === undefined) cancel();
  else queueOf(query)!.cancelling(wait.leave(), cancel);
}

export function patchWaits(factory: Factory, patches: Patches): void {
  const prototype = queuePrototypeOf(factory);
  if (prototype === undefined) return;
  patched.add(prototype);
  patches.onUndo(() => patched.delete(prototype));
  patches.wrap(prototype, "push", (push) => {
    return function (this: Waiting, job) {
      return job.lease === true && inScope() ? pushLease(takeOver(this), job) : push.call(this, job);
    };
  });
  patches.wrap(prototype, "remove", (remove) => {
    return function (this: Waiting, matches) {
      const found = remove.call(this, matches);
      see?.(this);
      return found;
    };
  });
}
