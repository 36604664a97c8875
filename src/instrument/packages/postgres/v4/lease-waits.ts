/** `begin` and `reserve` wait in the pool's queue for a connection of their own, a *lease*, before they make any query. */
import { setImmediate } from "../../../../base/real-timers.ts";
import { enterScope, inheritedScope } from "../../../../core/current.ts";
import { Call } from "../../../base/call.ts";
import type { Patches } from "../../../base/patches.ts";
import { inScope, outsideScopes } from "../../../base/scopes.ts";
import { emptyPool, type Factory } from "../reach.ts";

interface Job {
  lease?: boolean;
  resolve: (lease: { release: () => void }) => void;
  reject: (error: unknown) => void;
}

interface Queue {
  push(job: Job): unknown;
  remove(matches: (job: Job) => boolean): boolean;
}

/** The queue's class is private. Its constructor assigns `xs`, which an inherited setter sees while a pool is made. */
function queuePrototypeOf(factory: Factory): Queue | undefined {
  let found: Queue | undefined;
  function set(this: object, value: unknown): void {
    found = Object.getPrototypeOf(this) as Queue;
    Object.defineProperty(this, "xs", { value, writable: true, enumerable: true, configurable: true });
  }
  // With frozen intrinsics, such a wait goes on until it has its connection.
  if ("xs" in Object.prototype || !Reflect.defineProperty(Object.prototype, "xs", { set, configurable: true })) return;
  try {
    emptyPool(factory);
  } finally {
    Reflect.deleteProperty(Object.prototype, "xs");
  }
  if (typeof found?.remove === "function") return found;
  throw new TypeError("its pool's queue is not that of version 4.3");
}

/** Gives false if the job must not wait at all. */
function watchWait(queue: Queue, job: Job): boolean {
  const call = Call.begin("the wait for a connection");
  const { resolve, reject } = job;
  const refusal = call?.refusal();
  // This runs in a microtask of the pool's own, which goes on to open connections.
  enterScope(outsideScopes(inheritedScope)!);
  if (refusal !== undefined) return (setImmediate(() => reject(refusal)), false);
  job.reject = (error) => (call?.end(), reject(error));
  job.resolve = (lease) => {
    call?.end();
    const { release } = lease;
    lease.release = () => outsideScopes(release);
    resolve(lease);
  };
  call?.watch(() => void (queue.remove((each) => each === job) && reject(call.fail())));
  return true;
}

export function watchLeaseWaits(factory: Factory, patches: Patches): void {
  const prototype = queuePrototypeOf(factory);
  if (prototype === undefined) return;
  patches.wrap(prototype, "push", (push) => {
    return function (this: Queue, job) {
      return job.lease === true && inScope() && !watchWait(this, job) ? undefined : push.call(this, job);
    };
  });
}
