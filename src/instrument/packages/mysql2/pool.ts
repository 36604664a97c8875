/** Waiting for a connection of a pool or of a cluster, and giving it back. */
import { setImmediate } from "../../../base/real-timers.ts";
import { Call } from "../../base/call.ts";
import type { Patches } from "../../base/patches.ts";
import { inScope, outsideScopes } from "../../base/scopes.ts";
import { PoolQueue } from "../../pools/pool-queue.ts";
import { PoolWait } from "../../pools/pool-wait.ts";
import { statementIdentity } from "../../sql/statement.ts";
import type { Callback, Classes, Command, Connection } from "./internals.ts";
import { definer, type Pool, type Source } from "./internals.ts";
import { policyOf } from "./policy.ts";
import { abortOf, callersCallback, watchStreams } from "./reply.ts";
import { isScopeCancelled, sessions } from "./session.ts";

/** The `query()` or `execute()` for which a connection is wanted. */
interface Purpose {
  readonly text: unknown;
  readonly values: unknown;
  command?: Command | undefined;
}

/** These are set only while mysql2's own method runs, for the `getConnection()` that it calls. */
let purpose: Purpose | undefined;
let acquiring: Waiter | undefined;

class ConnectionQueue extends PoolQueue<Callback> {
  toArray(): Callback[] {
    return [...this];
  }
}

class Waiter {
  readonly wait: PoolWait<Callback>;
  readonly #call: Call;
  readonly #callback: Callback;
  readonly #purpose: Purpose | undefined;
  /** Whether the pool was given its own callback, and not a cluster's. */
  #isDirect = false;

  constructor(call: Call, callback: Callback, purpose: Purpose | undefined) {
    this.wait = new PoolWait(call);
    this.#call = call;
    this.#callback = callback;
    this.#purpose = purpose;
  }

  /** `request` is the package's own `getConnection`. */
  start(request: (callback: Callback) => unknown): unknown {
    const call = this.#call;
    if (call.refusal() !== undefined) return void setImmediate(() => this.#fail());
    call.watch(() => {
      this.#leaveQueue();
      this.#fail();
    });
    return request(this.#onConnection);
  }

  /** A pool is being given `callback` on its behalf. */
  reachedPool(callback: Callback): void {
    this.#isDirect = callback === this.#onConnection;
  }

  readonly #onConnection: Callback = (...args) => {
    const connection = args[1] as Connection | undefined;
    const use = (): void => (this.#call.end(), this.#callback(...args));
    if (connection) this.wait.receive(connection, use, () => connection.release());
    else if (!this.#call.stopped) use();
  };

  #leaveQueue(): void {
    const entry = this.wait.leave();
    // Tracing may have wrapped the callback, and its span must end.
    if (this.#isDirect) entry?.(this.#call.error());
  }

  #fail(): void {
    this.#callback(abortOf(this.#call, this.#purpose?.command));
  }
}

function patchSource(source: Source, patches: Patches): void {
  for (const name of ["query", "execute"] as const) {
    patches.wrap(source as Pick<Source, "query"> & { execute: Source["query"] }, name, (send) => {
      return function (...args) {
        if (!inScope()) return send.apply(this, args);
        const [first, second] = args as [{ sql?: unknown; values?: unknown } | undefined, unknown];
        const values = typeof second === "function" || second === undefined ? first?.values : second;
        const own: Purpose = (purpose = { text: first?.sql ?? first, values });
        try {
          own.command = send.apply(this, args);
        } finally {
          purpose = undefined;
        }
        if (own.command !== undefined) watchStreams(own.command);
        return own.command;
      };
    });
  }

  // A cluster's waiter is failed here, above its pools, where it is not counted against a node or tried on another.
  patches.wrap(source, "getConnection", (getConnection) => {
    return function (callback) {
      const wanted = purpose;
      purpose = undefined;
      if (!inScope() || typeof callback !== "function") return getConnection.call(this, callback);
      const inScopeOfCaller = callersCallback(callback);
      const call = beginWait(wanted);
      if (call === undefined) return outsideScopes(() => getConnection.call(this, inScopeOfCaller));
      const waiter = new Waiter(call, inScopeOfCaller, wanted);
      return waiter.start((onConnection) => {
        acquiring = waiter;
        try {
          return outsideScopes(() => getConnection.call(this, onConnection));
        } finally {
          acquiring = undefined;
        }
      });
    };
  });
}

/** Gives `undefined` also for a statement that must run, such as one that releases a lock. */
function beginWait(wanted: Purpose | undefined): Call | undefined {
  if (wanted === undefined) return Call.begin("the wait for a connection");
  const { text, values } = wanted;
  if (typeof text === "string" && !policyOf(text, "mysql").mayRefuse) return undefined;
  return Call.begin("the query", () => statementIdentity(text, values));
}

export function patchPools({ pool, clusterNamespace }: Classes, patches: Patches): void {
  const prototype: Pool = definer(pool, "getConnection");
  patches.wrap(prototype, "getConnection", (getConnection) => {
    return function (callback) {
      const waiter = acquiring;
      acquiring = undefined;
      const pool = this as Pool;
      if (waiter !== undefined && !(pool._connectionQueue instanceof ConnectionQueue)) {
        pool._connectionQueue = new ConnectionQueue("mysql2", pool._connectionQueue.toArray());
      }
      const queue = pool._connectionQueue;
      if (!(queue instanceof ConnectionQueue)) return getConnection.call(this, callback);
      waiter?.reachedPool(callback);
      return queue.during(waiter?.wait, () => getConnection.call(this, callback));
    };
  });
  patchSource(prototype, patches);
  patchSource(clusterNamespace, patches);

  patches.wrap(prototype, "releaseConnection", (releaseConnection) => {
    return function (connection) {
      const session = sessions.get(connection);
      if (isScopeCancelled()) session?.noteCancelledHolder();
      // The next waiter's callback is called from here.
      outsideScopes(() => {
        // One that is closed meanwhile leaves the pool by itself.
        const ready = (): void => void (connection._pool && releaseConnection.call(this, connection));
        if (session?.prepareHandover(ready) !== true) releaseConnection.call(this, connection);
      });
    };
  });
}
