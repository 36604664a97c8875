/**
 * tsx compiles the ES modules that are required to CommonJS, this library's too. With `auto` preloaded, the program
 * would then get another instance of the library than `auto` has, whose scopes stop nothing. So both get Node's own.
 */
import { readFileSync } from "node:fs";
import nodeModule from "node:module";
import { dirname, join } from "node:path";
import { distFolder, ownFile } from "../../base/package-location.ts";
import type { Patches } from "../base/patches.ts";
import { canRequireEsModules, runEsModule } from "./es-modules.ts";

interface NodeModule {
  exports: unknown;
  loaded: boolean;
  load(this: NodeModule, file: string): unknown;
}

function runNatively(file: string): unknown {
  return runEsModule(file, readFileSync(file, "utf8"));
}

/** Gives true if this instance is a compiled one, and Node's own has done the work of `auto` in its place. */
export function keepOneInstance(patches: Patches): boolean {
  const folder = distFolder();
  if (folder === undefined || !ownFile().endsWith(".js") || !canRequireEsModules) return false;
  const require = nodeModule.createRequire(ownFile());
  if (ownFile() in require.cache) {
    // Once the program has begun, it may have this instance already.
    const isPreloaded = require.main === undefined && !(join(folder, "index.js") in require.cache);
    if (!isPreloaded) return false;
    for (const file of Object.keys(require.cache)) if (dirname(file) === folder) delete require.cache[file];
    runNatively(join(folder, "auto.js"));
    return true;
  }
  patches.wrap(
    nodeModule.prototype as unknown as NodeModule,
    "load",
    (load) =>
      function (file) {
        if (dirname(file) !== folder || !file.endsWith(".js") || !(".ts" in require.extensions)) {
          return load.call(this, file);
        }
        this.exports = runNatively(file);
        this.loaded = true;
      },
  );
  return false;
}
