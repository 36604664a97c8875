import type { Instrumentation } from "../base/instrumentation.ts";

export const pg: Instrumentation = {
  name: "pg",
  versions: { from: "0.0.0", below: "999.0.0" },
  identify: (exports) => exports as object,
  patch() {},
};
