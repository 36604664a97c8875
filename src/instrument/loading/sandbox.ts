/**
 * Sees the supported packages under Jest and vitest's vm pools, which run each test file in a sandbox with a module
 * system of its own. That has no hooks, but it compiles every file with `node:vm`.
 */
import { isAbsolute } from "node:path";
import { pathToFileURL } from "node:url";
import { nodeGlobal } from "../../base/realm.ts";
import type { Patches } from "../base/patches.ts";
import { type OnLoaded, RequireWatcher, supportedPackageOf } from "./commonjs.ts";
import { type Report, reportingFiles, takeReport, withReport } from "./es-modules.ts";

type Body = (this: unknown, ...args: unknown[]) => unknown;

interface EsModule {
  identifier: string;
  namespace: Report["namespace"];
  evaluate(this: EsModule, ...args: unknown[]): Promise<unknown>;
}

interface SourceTextModule {
  new (source: string, options?: { identifier?: string }): EsModule;
  prototype: EsModule;
}

interface Vm {
  compileFunction(source: string, parameters?: string[], options?: { filename?: string }): Body;
  Script: { prototype: { runInContext(...args: unknown[]): unknown } };
  SourceTextModule?: SourceTextModule;
}

/** Where Jest 29 puts the function that is a file's body. */
const BODY = "Object.<anonymous>";
const JEST = [0, 2] as const;
const VITEST = [2, 1] as const;
const LATEST = Symbol.for("asyncio-ts.sandbox");

export const isSandboxed = nodeGlobal.Promise !== Promise;

/**
 * Node's modules are shared by the sandboxes of a thread, which run one after another. Each undoes the patches of the
 * one before, or they would pile up and keep every sandbox in memory.
 */
export function replaceEarlierSandbox(patches: Patches): void {
  const shared = nodeGlobal as { [LATEST]?: { realm: object; all: Patches[] } };
  if (shared[LATEST]?.realm !== Promise) {
    for (const each of shared[LATEST]?.all.reverse() ?? []) each.undo();
    shared[LATEST] = { realm: Promise, all: [] };
  }
  shared[LATEST].all.push(patches);
}

export function watchSandbox(patches: Patches, onLoaded: OnLoaded): void {
  // eslint-disable-next-line no-restricted-properties -- an import gives a view that cannot be patched
  const vm = process.getBuiltinModule("node:vm") as unknown as Vm;
  const watcher = new RequireWatcher(onLoaded);
  /** `places` says which of the body's parameters are `module` and `require`. */
  const watched = (body: Body, places: readonly [number, number]): Body =>
    function (...args) {
      const [file, require] = [(args[places[0]] as { filename?: unknown } | undefined)?.filename, args[places[1]]];
      const run = (): unknown => body.apply(this, args);
      if (typeof file !== "string" || typeof require !== "function") return run();
      return watcher.around(file, run, require as NodeJS.Require);
    };

  patches.wrap(vm, "compileFunction", (compile) => (source, parameters, options) => {
    const body = compile(source, parameters, options);
    return parameters?.[0] === "module" && supportedPackageOf(options?.filename ?? "") ? watched(body, JEST) : body;
  });
  patches.wrap(
    vm.Script.prototype,
    "runInContext",
    (runInContext) =>
      function (this: { identifier?: unknown }, ...args) {
        const result = runInContext.apply(this, args);
        if (
          typeof result === "function" &&
          typeof this.identifier === "string" &&
          supportedPackageOf(this.identifier)
        ) {
          return watched(result as Body, VITEST);
        }
        const body: unknown = Object.getOwnPropertyDescriptor(Object(result), BODY)?.value;
        return typeof body === "function" ? { [BODY]: watched(body as Body, JEST) } : result;
      },
  );

  if (vm.SourceTextModule === undefined) return;
  const files = reportingFiles([]);
  const construct = (Type: SourceTextModule, [source, options]: ConstructorParameters<SourceTextModule>): object => {
    const identifier = options?.identifier ?? "";
    const url = isAbsolute(identifier) ? pathToFileURL(identifier).href : identifier;
    return new Type(files.test(url) ? withReport(source, url) : source, options);
  };
  // vitest has saved the class by now, so only the modules that a test's own files import are seen there.
  patches.wrap(
    vm.SourceTextModule.prototype,
    "evaluate",
    (evaluate) =>
      function (...args) {
        const evaluated = evaluate.apply(this, args);
        const url = this.identifier;
        if (!url.startsWith("file:") || !files.test(url)) return evaluated;
        return evaluated.then(() => takeReport({ url, namespace: this.namespace }, onLoaded));
      },
  );
  patches.set(vm, "SourceTextModule", new Proxy(vm.SourceTextModule, { construct }));
}
