/**
 * postgres.js. A pool's methods are closures, but every statement is a `Query`, which starts in its `handle` method.
 *
 * The package writes several callers' statements to one connection without waiting, and a cancel request hits whichever
 * is running when it arrives. So a statement that can be cancelled gets its connection to itself.
 */
import { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { inCallersScope, inScope, outsideScopes } from "../base/scopes.ts";
import { watchIterator } from "./postgres/cursor.ts";
import type { Driver } from "./postgres/driver.ts";
import { recordHistory } from "./postgres/history.ts";
import { identityOf, type Query, stepsOf, treatmentOf } from "./postgres/query.ts";
import { isFactory, queryPrototypeOf } from "./postgres/reach.ts";
import { Driver3 } from "./postgres/v3/driver.ts";
import { Driver4 } from "./postgres/v4/driver.ts";
import { WatchedQuery } from "./postgres/watched-query.ts";

function factoryIn(exports: unknown): unknown {
  return isFactory(exports) ? exports : (exports as { default?: unknown } | null | undefined)?.default;
}

/** Runs in the scope of whoever starts the query, before the package has seen it. */
function admit(query: Query, driver: Driver): void {
  if (query.forEachFn !== undefined) query.forEachFn = inCallersScope(query.forEachFn);
  if (query.cursorFn !== undefined) query.cursorFn = inCallersScope(query.cursorFn);
  const pool = driver.enter(query);
  if (pool === undefined) return;
  const steps = stepsOf(query);
  const history = recordHistory(pool, query, steps);
  // The BEGIN of `sql.begin` in version 3 is also its wait for a connection.
  const treatment = query.options.onexecute === undefined ? treatmentOf(query, steps) : "withdraw";
  const call = treatment === "run" ? undefined : Call.begin("the query", () => identityOf(query));
  driver.prepare(query, history, treatment === "commit" ? undefined : call);
  if (call !== undefined) new WatchedQuery(query, call, driver, history).start(treatment);
}

export const postgres: Instrumentation = {
  name: "postgres",
  // Each minor version of 4 has changed the pool. Those before 4.3 are turned away as they are patched.
  versions: { from: "3.4.3", below: "4.4.0" },
  identify(exports) {
    const factory = factoryIn(exports);
    return isFactory(factory) ? factory : undefined;
  },
  patch(exports, patches) {
    const factory = factoryIn(exports);
    if (!isFactory(factory)) throw new TypeError("it is not the function that makes a pool");
    const prototype = queryPrototypeOf(factory);
    const driver: Driver = "build" in prototype ? new Driver4(factory, patches) : new Driver3(factory);
    patches.wrap(prototype, "handle", (handle) => {
      return function (this: Query) {
        if (this.executed) return handle.call(this);
        admit(this, driver);
        const start = (): unknown => (driver.start?.(this) === true ? undefined : handle.call(this));
        return inScope() ? outsideScopes(start) : start();
      };
    });
    patches.wrap(prototype, "cursor", (cursor) => {
      return function (this: Query, ...args) {
        const result = cursor.apply(this, args);
        return result === this ? result : watchIterator(this, result as AsyncIterable<unknown>);
      };
    });
  },
};
