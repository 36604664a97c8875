import nodeModule from "node:module";
import type { Patches } from "../base/patches.ts";

/** Lets `patch` change what a module of Node's exports, for named imports too. */
export function patchExports<Exports>(name: string, patches: Patches, patch: (exports: Exports) => void): void {
  // Registered first, so that it runs after the patches have been undone.
  patches.onUndo(() => nodeModule.syncBuiltinESMExports());
  patch(nodeModule.createRequire(process.execPath)(name) as Exports);
  nodeModule.syncBuiltinESMExports();
}
