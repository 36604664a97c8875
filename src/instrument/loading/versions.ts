/** The version of a package that is given to `instrument()`. Few packages say, so it is found from their files. */
import { otherRuntime } from "../../base/package-location.ts";
import { ES_MODULES } from "./catalogue.ts";
import { forEachRequired, type OnLoaded } from "./commonjs.ts";
import { forEachImported } from "./es-modules.ts";
import { findInstalled } from "./installed.ts";
import { type Copy, recognise, supports } from "./registry.ts";
import { isSandboxed } from "./sandbox.ts";

/** Gives `undefined` too for a copy in a bundle, which has no version. Its patch then checks what it relies on. */
export function unsupportedVersion({ instrumentation, identity }: Copy): string | undefined {
  const { name } = instrumentation;
  let found: string | undefined;
  const compare: OnLoaded = (installed, read) => {
    if (installed.name !== name || supports(instrumentation, installed.version)) return;
    if (recognise(instrumentation, read())?.identity === identity) found = installed.version;
  };
  try {
    forEachRequired(compare);
    if (name in ES_MODULES && !isSandboxed && otherRuntime === undefined) {
      forEachImported(
        findInstalled([name]).filter(({ version }) => !supports(instrumentation, version)),
        compare,
      );
    }
  } catch {
    // The files cannot be read, so it is treated as a copy in a bundle.
  }
  return found;
}
