/** pg-pool's `connect`, `query` and release. The pool's own work, its hooks included, belongs to no scope. */
import { nextTick, setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import type { Patches } from "../../base/patches.ts";
import { inCallersScope, inScope, outsideScopes } from "../../base/scopes.ts";
import { delaysHandover } from "../../sql/handover.ts";
import { beginQuery, continuingCall, textOf } from "./client.ts";
import { type Callback, ignore, type Pool } from "./internals.ts";
import { isStopError, rulesFor } from "./statement.ts";

/** The arguments of `pool.query`, while it asks for a connection. */
let querying: unknown[] | undefined;

function waitForClient(pool: Pool, connect: Pool["connect"], call: Call, callback: Callback): void {
  const refusal = call.refusal();
  if (refusal !== undefined) return void setImmediate(callback, refusal, undefined, ignore);
  const queue = pool._pendingQueue;
  const place = queue.length;
  let isAnswered = false;
  const answer: Callback = (error, client, release) => {
    // A connection that was being opened for this caller serves the next one.
    if (isAnswered) return void (client && (release as () => void)());
    isAnswered = true;
    call.end();
    callback(error, client, release);
  };
  outsideScopes(() => connect.call(pool, answer));
  if (isAnswered) return;
  const waiter = queue[place];
  call.watch(() => {
    const error = call.fail();
    const index = queue.indexOf(waiter!);
    isAnswered = true;
    // Its callback clears the timer of `connectionTimeoutMillis`.
    if (index >= 0) queue.splice(index, 1)[0]!.callback(error);
    nextTick(callback, error, undefined, ignore);
  });
}

function connectForQuery(pool: Pool, connect: Pool["connect"], args: unknown[], callback: Callback): void {
  const { mayRefuse, mayStop } = rulesFor(textOf(args[0]));
  // Only the client can tell what to do with the others.
  const call = mayRefuse && mayStop ? beginQuery(args) : undefined;
  if (call === undefined) return void outsideScopes(() => connect.call(pool, callback));
  waitForClient(pool, connect, call, (error, client, release) => {
    if (error) callback(error, client, release);
    else continuingCall(call, () => callback(error, client, release));
  });
}

export function patchPool(prototype: Pool, patches: Patches): void {
  patches.wrap(prototype, "connect", (connect) => {
    return function (this: Pool, ...args) {
      const queryArgs = querying;
      querying = undefined;
      if (!inScope()) return connect.apply(this, args);
      const callback = typeof args[0] === "function" ? inCallersScope(args[0]) : undefined;
      if (queryArgs !== undefined && callback !== undefined) return connectForQuery(this, connect, queryArgs, callback);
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
      const finish = (): void => outsideScopes(() => release.call(this, client, idleListener, reason));
      if (reason || !outsideScopes(() => delaysHandover(client, finish))) finish();
    };
  });
}
