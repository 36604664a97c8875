/** pg-pool's `connect`, `query` and release. The pool's own work, its hooks included, belongs to no scope. */
import { nextTick, setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import type { Patches } from "../../base/patches.ts";
import { inCallersScope, inScope, outsideScopes } from "../../base/scopes.ts";
import { ArrayQueue } from "../../pools/array-queue.ts";
import { PoolWait } from "../../pools/pool-wait.ts";
import { delaysHandover } from "../../sql/handover.ts";
import { beginQuery, continuing, isSubmittable, textOf } from "./client.ts";
import { type Callback, ignore, type PendingItem, type Pool } from "./internals.ts";
import { isStopError, rulesFor } from "./statement.ts";

/** The arguments of `pool.query`, while it asks for a connection. */
let querying: unknown[] | undefined;

function waitingIn(pool: Pool): ArrayQueue<PendingItem> {
  const queue = pool._pendingQueue;
  if (queue instanceof ArrayQueue) return queue as ArrayQueue<PendingItem>;
  return (pool._pendingQueue = new ArrayQueue("pg", queue));
}

function waitForClient(pool: Pool, connect: Pool["connect"], call: Call, callback: Callback): void {
  const refusal = call.refusal();
  if (refusal !== undefined) return void setImmediate(callback, refusal, undefined, ignore);
  const wait = new PoolWait<PendingItem>(call);
  let isAnswered = false;
  const finish: Callback = (error, client, release) => {
    if (isAnswered) return;
    isAnswered = true;
    call.end();
    callback(error, client, release);
  };
  const answer: Callback = (error, client, release) => {
    if (!client) return finish(error, client, release);
    wait.receive(client, () => finish(error, client, release), release as () => void);
  };
  outsideScopes(() => waitingIn(pool).during(wait, () => connect.call(pool, answer)));
  if (isAnswered) return;
  call.watch(() => {
    const error = call.fail();
    isAnswered = true;
    // Its callback clears the timer of `connectionTimeoutMillis`.
    wait.leave()?.callback(error);
    nextTick(callback, error, undefined, ignore);
  });
}

/** `callback` is the pool's own, which passes the statement in `args` to the client. */
function connectForQuery(pool: Pool, connect: Pool["connect"], args: unknown[], callback: Callback): void {
  const { mayRefuse, mayStop } = rulesFor(textOf(args[0]));
  // Only the client can tell what to do with the others.
  const origin = mayRefuse && mayStop ? beginQuery(args) : undefined;
  // Entering a scope is costly, and of no use to a plain statement that has its call already.
  const next = origin === undefined || isSubmittable(args[0]) ? inCallersScope(callback) : callback;
  if (origin === undefined) return void outsideScopes(() => connect.call(pool, next));
  waitForClient(pool, connect, origin.call, (error, client, release) => {
    if (error) next(error, client, release);
    else continuing(origin, next, client, release);
  });
}

export function patchPool(prototype: Pool, patches: Patches): void {
  patches.wrap(prototype, "connect", (connect) => {
    return function (this: Pool, ...args) {
      const queryArgs = querying;
      querying = undefined;
      if (!inScope()) return connect.apply(this, args);
      const given = typeof args[0] === "function" ? args[0] : undefined;
      if (queryArgs !== undefined && given !== undefined) return connectForQuery(this, connect, queryArgs, given);
      const callback = given && inCallersScope(given);
      const call = this.ending ? undefined : Call.begin("the wait for a connection");
      if (call === undefined) return outsideScopes(() => connect.call(this, callback));
      if (callback !== undefined) return waitForClient(this, connect, call, callback);
      return new this.Promise((resolve, reject) => {
        waitForClient(this, connect, call, (error, client) => (error ? reject(error) : resolve(client)));
      }).catch((error: Error) => {
        // As the pool does, so that the stack leads to the caller and not to a socket.
        Error.captureStackTrace(error);
        throw error;
      });
    };
  });

  patches.wrap(prototype, "query", (query) => {
    return function (this: Pool, ...args) {
      const index = typeof args[1] === "function" ? 1 : 2;
      if (typeof args[index] === "function") args[index] = inCallersScope(args[index] as Callback);
      querying = args;
      try {
        return query.apply(this, args);
      } finally {
        querying = undefined;
      }
    };
  });

  patches.wrap(prototype, "_release", (release) => {
    return function (this: Pool, client, idleListener, error) {
      // The pool closes a client that is released with an error, as `pool.query` does with any.
      const reason = isStopError(error) ? undefined : error;
      const releaseNow = (): void => {
        const wasClosed = client._ending && client._queryable === false;
        release.call(this, client, idleListener, reason);
        // The pool serves its waiters when the client has ended, which an early pg does not say a second time.
        if (wasClosed) this._pulseQueue();
      };
      const finish = (): void => outsideScopes(releaseNow);
      if (reason || !delaysHandover(client, finish)) finish();
    };
  });
}
