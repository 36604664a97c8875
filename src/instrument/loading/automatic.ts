/** What `asyncio-ts/auto` does: it joins the ways of seeing a package load to the registry. */
import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { isError } from "../../base/realm.ts";
import { warnOnce } from "../../base/warnings.ts";
import { otherRuntime } from "../../base/package-location.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { Patches } from "../base/patches.ts";
import { outsideScopes } from "../base/scopes.ts";
import { ES_MODULES, instrumentationOf } from "./catalogue.ts";
import { forEachRequired, type OnLoaded, watchRequire } from "./commonjs.ts";
import { forEachImported, subscribeToReports, hookImports } from "./es-modules.ts";
import { findInstalled } from "./installed.ts";
import type { Installed } from "./manifests.ts";
import { warnOfBundled, warnOfEarly } from "./missed.ts";
import { keepOneInstance } from "./one-instance.ts";
import { holdBuiltIns, holdCopy, recognise, supports, warnOfUnexpected, warnOfVersion } from "./registry.ts";
import { isSandboxed, replaceEarlierSandbox, watchSandbox } from "./sandbox.ts";

/** Milliseconds that the program gets to call `instrument()` before it is warned. */
const WARN_AFTER = 1000;

const patches = new Patches();
const instrumented = new WeakSet<object>();
const early = new Set<Instrumentation>();

/** Gives the instrumentation if this copy is new. It never throws, since it runs inside the program's imports. */
function instrumentCopy({ name, version }: Installed, read: () => unknown): Instrumentation | undefined {
  const instrumentation = instrumentationOf(name)!;
  if (!supports(instrumentation, version)) return void warnOfVersion(instrumentation, version);
  let exports: unknown;
  try {
    exports = read();
  } catch (error) {
    return void warnOfUnexpected(name, isError(error) ? error.message : String(error));
  }
  const copy = recognise(instrumentation, exports);
  if (copy === undefined) return void warnOfUnexpected(name, "it does not export what it should");
  if (instrumented.has(copy.identity)) return undefined;
  instrumented.add(copy.identity);
  patches.onUndo(outsideScopes(() => holdCopy(copy)));
  return instrumentation;
}

const onLoaded: OnLoaded = instrumentCopy;

function instrumentMissed(): void {
  forEachRequired((installed, read) => {
    const instrumentation = instrumentCopy(installed, read);
    if (instrumentation !== undefined) early.add(instrumentation);
  });
}

/** A step that Node may refuse, as it does under `--permission`. The program runs on without it. */
function attempt<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch (error) {
    warnOnce(
      "ASYNCIO_NO_MODULE_HOOK",
      "asyncio-ts/auto cannot see every package that loads here: give them to instrument() from asyncio-ts/instrument",
      isError(error) ? error.message : undefined,
    );
  }
}

function watchNode(): void {
  let unloaded: Installed[] = [];
  const askForImported = (): void => {
    unloaded = forEachImported(unloaded, onLoaded, (copy, load) => {
      // If it fails, so does the program's own import.
      load().then(
        (exports) => onLoaded(copy, () => exports),
        () => {},
      );
    });
  };
  attempt(() => watchRequire(patches, onLoaded, askForImported));
  attempt(() => {
    unloaded = findInstalled(Object.keys(ES_MODULES));
    askForImported();
    hookImports(unloaded);
  });
}

function warnLater(): void {
  const check = (): void => {
    clearTimeout(timer);
    process.off("exit", check);
    // Another tool's loader can run CommonJS past the hook. In a sandbox, it may all have been torn down by now.
    if (!isSandboxed) attempt(instrumentMissed);
    warnOfEarly(early);
    if (!isSandboxed) attempt(warnOfBundled);
  };
  const timer = outsideScopes(() => setTimeout(check, WARN_AFTER)).unref();
  process.on("exit", check);
}

export function instrumentAutomatically(): void {
  if (isSandboxed) replaceEarlierSandbox(patches);
  else if (otherRuntime === undefined && attempt(() => keepOneInstance(patches)) === true) return;
  for (const release of holdBuiltIns()) patches.onUndo(release);
  attempt(instrumentMissed);
  attempt(() => subscribeToReports(patches, onLoaded));
  if (isSandboxed) attempt(() => watchSandbox(patches, onLoaded));
  // Bun and Deno have none of the hooks, so packages are only found when it is time to warn.
  else if (otherRuntime === undefined) watchNode();
  warnLater();
}
