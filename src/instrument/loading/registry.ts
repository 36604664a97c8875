/** What is instrumented in this thread. Each part is patched once, and stays so while anybody holds it. */
import { isError } from "../../base/realm.ts";
import { warnOnce } from "../../base/warnings.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { Patches } from "../base/patches.ts";
import { BUILT_INS } from "../node/index.ts";
import { isAtLeast } from "./manifests.ts";

/** Gives up one hold. Call it once. */
export type Release = () => void;

/** One copy of a supported package. */
export interface Copy {
  readonly instrumentation: Instrumentation;
  /** What `identify` and `patch` are given. */
  readonly exports: unknown;
  readonly identity: object;
}

const held = new WeakMap<object, { readonly patches: Patches; holders: number }>();

function hold(key: object, name: string, patch: (patches: Patches) => void): Release {
  let entry = held.get(key);
  if (entry === undefined) {
    held.set(key, (entry = { patches: new Patches(), holders: 0 }));
    try {
      patch(entry.patches);
    } catch (error) {
      entry.patches.undo();
      warnOfUnexpected(name, isError(error) ? error.message : String(error));
    }
  }
  entry.holders++;
  return () => {
    if (--entry.holders > 0) return;
    held.delete(key);
    entry.patches.undo();
  };
}

export function holdBuiltIns(): Release[] {
  return BUILT_INS.map((builtIn) => hold(builtIn, "one of Node's own clients", builtIn));
}

export function holdCopy({ instrumentation, exports, identity }: Copy): Release {
  return hold(identity, instrumentation.name, (patches) => instrumentation.patch(exports, patches));
}

/** Takes a default import, what `require` gives, or a module namespace. Gives `undefined` for anything else. */
export function recognise(instrumentation: Instrumentation, value: unknown): Copy | undefined {
  if (Object(value) !== value) return undefined;
  for (const read of [() => (value as { default?: unknown }).default, () => value]) {
    try {
      const exports = read();
      const identity = Object(exports) === exports ? instrumentation.identify(exports) : undefined;
      if (identity !== undefined) return { instrumentation, exports, identity };
    } catch {
      // A getter of something that is not the package.
    }
  }
  return undefined;
}

export function supports({ versions }: Instrumentation, version: string): boolean {
  return isAtLeast(version, versions.from) && !isAtLeast(version, versions.below);
}

export function warnOfVersion({ name, versions }: Instrumentation, version: string): void {
  warnOnce(
    "ASYNCIO_UNSUPPORTED_PACKAGE",
    `${name} ${version} is left alone, so a cancellation does not stop its calls: ` +
      `install a version from ${versions.from} and below ${versions.below}, or wrap its calls in cancellable()`,
    undefined,
    `version ${version} of ${name}`,
  );
}

export function warnOfUnexpected(name: string, reason: string): void {
  warnOnce(
    "ASYNCIO_UNSUPPORTED_PACKAGE",
    `${name} is left alone, so a cancellation does not stop its calls. It is not as expected: ${reason}`,
    undefined,
    `shape of ${name}`,
  );
}
