import type { Instrumentation } from "../base/instrumentation.ts";

export const openai: Instrumentation = {
  name: "openai",
  versions: { from: "0.0.0", below: "999.0.0" },
  identify: (exports) => exports as object,
  patch() {},
};
