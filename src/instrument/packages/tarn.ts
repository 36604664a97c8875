import { setImmediate } from "../../base/real-timers.ts";
import { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { outsideScopes } from "../base/scopes.ts";
import { PoolWait } from "../pools/pool-wait.ts";
import { delaysHandover } from "../sql/handover.ts";
import { TarnQueue } from "./tarn/queue.ts";

interface Acquisition {
  promise: Promise<unknown>;
  reject(error: Error): void;
}

interface Pool {
  pendingAcquires: Iterable<Acquisition>;
  used: { resource: unknown }[];
  numFree(): number;
  acquire: (this: Pool) => Acquisition;
  release: (this: Pool, resource: unknown) => boolean;
}

interface Exports {
  Pool: { prototype: Pool };
}

function refused(error: Error): Acquisition {
  const promise = new Promise((_resolve, reject) => setImmediate(reject, error));
  const ignore = (): void => {};
  return Object.assign({ promise, reject: ignore }, { abort: ignore, resolve: ignore });
}

function ownQueueOf({ pendingAcquires }: Pool): TarnQueue<Acquisition> | undefined {
  return pendingAcquires instanceof TarnQueue ? (pendingAcquires as TarnQueue<Acquisition>) : undefined;
}

/**
 * The caller gets a promise of its own. If tarn's were rejected while it validates a connection for it, tarn would
 * destroy that connection, so then it is left to arrive, and is released.
 */
function stoppable(pool: Pool, acquire: () => Acquisition, call: Call): Acquisition {
  const queue = ownQueueOf(pool) ?? (pool.pendingAcquires = new TarnQueue(pool.pendingAcquires));
  const wait = new PoolWait<Acquisition>(call);
  const acquisition = queue.during(wait, acquire);
  const promise = new Promise((resolve, reject) => {
    acquisition.promise.then(
      (resource) => {
        const use = (): void => (call.end(), resolve(resource));
        wait.receive(resource, use, () => pool.release(resource));
      },
      (error: Error) => (call.end(), reject(error)),
    );
    call.watch(() => {
      const error = call.fail();
      const waiter = wait.leave() ?? (queue.indexOf(acquisition) < 0 ? undefined : queue.splice()[0]);
      waiter?.reject(error);
      reject(error);
    });
  });
  return Object.assign(Object.create(acquisition) as Acquisition, { promise });
}

/** Knex's pool. Its own work, such as opening and validating connections, belongs to no scope. */
export const tarn: Instrumentation = {
  name: "tarn",
  versions: { from: "3.0.0", below: "4.0.0" },

  identify(exports) {
    const prototype = (exports as Partial<Exports> | null)?.Pool?.prototype;
    return prototype !== undefined && "numPendingAcquires" in prototype ? prototype : undefined;
  },

  patch(exports, patches) {
    const { prototype } = (exports as Exports).Pool;
    /** The connections that have been released, and that their drivers are putting in order. */
    const returning = new Set<unknown>();

    patches.wrap(prototype, "acquire", (acquire) => {
      return function (this: Pool) {
        const call = Call.begin("the wait for a connection");
        // With a connection free there is no wait. The driver then decides, knowing whether the statement must run.
        const refusal = this.numFree() > 0 ? undefined : call?.refusal();
        if (refusal !== undefined) return refused(refusal);
        const ask = (): Acquisition => outsideScopes(() => acquire.call(this));
        if (call !== undefined) return stoppable(this, ask, call);
        return ownQueueOf(this)?.during(undefined, ask) ?? ask();
      };
    });

    patches.wrap(prototype, "release", (release) => {
      return function (this: Pool, resource) {
        // Knex releases the connection of a stream twice.
        if (returning.has(resource)) return false;
        const finish = (): boolean => (returning.delete(resource), outsideScopes(() => release.call(this, resource)));
        if (!this.used.some((used) => used.resource === resource)) return finish();
        returning.add(resource);
        return outsideScopes(() => delaysHandover(resource, finish)) || finish();
      };
    });
  },
};
