import { setImmediate } from "../../base/real-timers.ts";
import { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { outsideScopes } from "../base/scopes.ts";
import { delaysHandover } from "../sql/handover.ts";

interface Acquisition {
  promise: Promise<unknown>;
  reject(error: Error): void;
}

interface Pool {
  pendingAcquires: Acquisition[];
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

/**
 * The caller gets a promise of its own. If tarn's were rejected while it validates a connection for it, tarn would
 * destroy that connection, so then it is left to arrive, and is released.
 */
function stoppable(pool: Pool, acquisition: Acquisition, call: Call): Acquisition {
  const promise = new Promise((resolve, reject) => {
    acquisition.promise.then(
      (resource) => (call.end(), call.stopped ? pool.release(resource) : resolve(resource)),
      (error: Error) => (call.end(), reject(error)),
    );
    call.watch(() => {
      const error = call.fail();
      const index = pool.pendingAcquires.indexOf(acquisition);
      if (index >= 0) pool.pendingAcquires.splice(index, 1)[0]!.reject(error);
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
        const acquisition = outsideScopes(() => acquire.call(this));
        return call === undefined ? acquisition : stoppable(this, acquisition, call);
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
