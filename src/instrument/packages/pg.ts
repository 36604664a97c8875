import type { Instrumentation } from "../base/instrumentation.ts";
import { patchConnect, patchQuery } from "./pg/client.ts";
import type { Exports, Pool } from "./pg/internals.ts";
import { patchPool } from "./pg/pool.ts";
import { noticeStreamFactories } from "./pg/route.ts";

/** node-postgres. `pg.native` is left alone, except for the waits in its pools. */
export const pg: Instrumentation = {
  name: "pg",
  versions: { from: "8.7.1", below: "9.0.0" },

  identify(exports) {
    const { Client, Pool, Connection, Query } = (exports ?? {}) as Partial<Exports>;
    const isPg = [Client, Pool, Connection, Query].every((each) => typeof each === "function");
    return isPg ? Client!.prototype : undefined;
  },

  patch(exports, patches) {
    const { Client, Pool, Connection, Query } = exports as Exports;
    if (typeof Client.prototype._pulseQueryQueue !== "function" || !("_handleReadyForQuery" in Client.prototype)) {
      throw new TypeError("its client is not the JavaScript one that is known");
    }
    patchQuery(Client.prototype, Query, patches);
    patchConnect(Client.prototype, patches);
    noticeStreamFactories(Connection.prototype, patches);
    // `pg.Pool` only binds pg-pool's class to this client.
    patchPool(Object.getPrototypeOf(Pool.prototype) as Pool, patches);
  },
};
