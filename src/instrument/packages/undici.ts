import type { Instrumentation } from "../base/instrumentation.ts";

export const undici: Instrumentation = {
  name: "undici",
  versions: { from: "0.0.0", below: "999.0.0" },
  identify: (exports) => exports as object,
  patch() {},
};
