/** Sees the supported packages that `require` loads. An `import` of a CommonJS package goes the same way. */
import nodeModule from "node:module";
import { join } from "node:path";
import { isModuleNamespaceObject } from "node:util/types";
import { nodeGlobal } from "../../base/realm.ts";
import { ownFile } from "../../base/package-location.ts";
import type { Patches } from "../base/patches.ts";
import { instrumentationOf } from "./catalogue.ts";
import { type Installed, packageOf } from "./manifests.ts";

/** Told of a copy that has loaded. `read` gives its exports, and may load the rest of it, or throw. */
export type OnLoaded = (installed: Installed, read: () => unknown) => void;

export function supportedPackageOf(file: string): Installed | undefined {
  const installed = packageOf(file);
  return installed !== undefined && instrumentationOf(installed.name) !== undefined ? installed : undefined;
}

/** By its name where it has `exports`, which its `main` need not agree with. */
function mainFile({ folder, name }: Installed, require: NodeJS.Require): string {
  const { entry } = instrumentationOf(name)!;
  if (entry !== undefined) return join(folder, entry);
  try {
    const file = require.resolve(name);
    if (packageOf(file)?.folder === folder) return file;
  } catch {
    // It is installed under an alias.
  }
  return require.resolve(folder);
}

function requireIn({ folder }: Installed): NodeJS.Require {
  return nodeModule.createRequire(join(folder, "package.json"));
}

/** The copies whose CommonJS build has been loaded, in whole or in part, such as by `mysql2/promise`. */
export function forEachRequired(onLoaded: OnLoaded): void {
  // Jest 29 and vitest show the sandbox Node's own cache, whose copies are not the program's.
  const nodesOwn = nodeGlobal.process.getBuiltinModule("node:module");
  if (nodeGlobal.Promise !== Promise && nodeModule.createRequire === nodesOwn.createRequire) return;
  const { cache } = nodeModule.createRequire(ownFile());
  const [loaded, loading] = [new Set<Installed>(), new Set<Installed>()];
  for (const file of Object.keys(cache ?? {})) {
    const installed = file.endsWith(".json") ? undefined : supportedPackageOf(file);
    if (installed === undefined) continue;
    // One that an ES module imports is in the cache before it runs, with no children yet.
    if (cache[file]?.loaded === true) loaded.add(installed);
    else if (cache[file]?.children?.length) loading.add(installed);
  }
  for (const installed of loaded) {
    if (loading.has(installed)) continue;
    const require = requireIn(installed);
    onLoaded(installed, () => require(mainFile(installed, require)));
  }
}

/** Reports a copy when the outermost of its files has run, so that it is whole and nobody has used it yet. */
export class RequireWatcher {
  readonly #onLoaded: OnLoaded;
  readonly #seen = new Set<Installed>();

  constructor(onLoaded: OnLoaded) {
    this.#onLoaded = onLoaded;
  }

  /** `run` runs the file. `require` is the file's own, where the module system is not Node's. */
  around<Result>(file: string, run: () => Result, require?: NodeJS.Require): Result {
    const installed = file.endsWith(".json") ? undefined : supportedPackageOf(file);
    if (installed === undefined || this.#seen.has(installed)) return run();
    // It is taken out again, since a program may empty the cache and load the package anew.
    this.#seen.add(installed);
    try {
      const result = run();
      const load = require ?? requireIn(installed);
      this.#onLoaded(installed, () => load(mainFile(installed, load)));
      return result;
    } finally {
      this.#seen.delete(installed);
    }
  }
}

interface NodeModule {
  exports: unknown;
  load(this: NodeModule, file: string): unknown;
}

/**
 * Wraps `Module.prototype.load`, which runs each file once, below the `require` that OpenTelemetry wraps.
 * `onEsModule` is called when `require` has loaded an ES module, whose imports may have passed no hook.
 */
export function watchRequire(patches: Patches, onLoaded: OnLoaded, onEsModule: () => void): void {
  const watcher = new RequireWatcher(onLoaded);
  patches.wrap(
    nodeModule.prototype as unknown as NodeModule,
    "load",
    (load) =>
      function (file) {
        // An ES module of a package that also has a CommonJS build must not load that one.
        const result = file.endsWith(".mjs")
          ? load.call(this, file)
          : watcher.around(file, () => load.call(this, file));
        if (isModuleNamespaceObject(this.exports)) onEsModule();
        return result;
      },
  );
}
