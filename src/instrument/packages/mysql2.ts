import { queueMicrotask } from "../../base/real-timers.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { patchConnections } from "./mysql2/connection.ts";
import { classesOf } from "./mysql2/internals.ts";
import { patchPools } from "./mysql2/pool.ts";
import { patchPromises } from "./mysql2/promises.ts";

/** `mysql2` and `mysql2/promise` share their connections and pools, so either instruments both. */
export const mysql2: Instrumentation = {
  name: "mysql2",
  versions: { from: "3.0.0", below: "4.0.0" },
  identify: (exports) => classesOf(exports)?.Connection.prototype,
  patch(exports, patches) {
    const classes = classesOf(exports);
    if (classes === undefined) throw new TypeError("it is neither mysql2 nor mysql2/promise");
    patchConnections(classes.Connection, patches);
    patchPools(classes, patches);
    if (classes.isPromiseEntry) return patchPromises(classes, patches);
    // The promise wrappers may be half loaded: in older versions it is they who load this entry point.
    queueMicrotask(() => {
      try {
        if (patches.active) patchPromises(classes, patches);
      } catch {
        // An AbortError is then known by its code alone.
      }
    });
  },
};
