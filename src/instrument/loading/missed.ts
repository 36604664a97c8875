/** Warns of the packages that `auto` saw too late, or cannot see. The program first gets time to call `instrument()`. */
import { readFileSync, statSync } from "node:fs";
import nodeModule from "node:module";
import { warnOnce } from "../../base/warnings.ts";
import { distFolder, ownFile } from "../../base/package-location.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import { PACKAGES } from "../packages/index.ts";
import { FINGERPRINTS, OPTION_NAMES, optionNameOf } from "./catalogue.ts";
import { programFile } from "./installed.ts";
import { packageOf } from "./manifests.ts";

/** The most bytes that are searched for bundled packages. */
const MOST_SEARCHED = 64 << 20;

/** The packages that the program has given to `instrument()`. */
export const givenByHand = new Set<Instrumentation>();

function advice(missed: Instrumentation[]): { names: string; call: string } {
  return {
    names: `${missed.map(({ name }) => name).join(" and ")} ${missed.length === 1 ? "was" : "were"}`,
    call: `call instrument() from asyncio-ts/instrument before the first use, as in instrument({ ${missed.map(optionNameOf).join(", ")} })`,
  };
}

export function warnOfEarly(early: Iterable<Instrumentation>): void {
  const missed = [...early].filter((each) => !givenByHand.has(each));
  if (missed.length === 0) return;
  const { names, call } = advice(missed);
  warnOnce(
    "ASYNCIO_LOADED_EARLY",
    `${names} loaded before asyncio-ts/auto could instrument it. That has been done since, but a cancellation may not ` +
      `stop the calls of connections made or methods saved until then: load asyncio-ts/auto first, or ${call}`,
  );
}

/** The program's file, unless it is an installed tool. If this library is in a bundle, that and its other chunks too. */
function possibleBundles(): Set<string> {
  const isBundled = distFolder() === undefined;
  const chunks = isBundled ? Object.keys(nodeModule.createRequire(ownFile()).cache ?? {}) : [];
  const files = [programFile(), ...chunks].filter((file) => file !== undefined && packageOf(file) === undefined);
  return new Set([...(isBundled ? [ownFile()] : []), ...(files as string[])]);
}

export function warnOfBundled(): void {
  const found = new Set<Instrumentation>();
  let budget = MOST_SEARCHED;
  for (const file of possibleBundles()) {
    let text: Buffer;
    try {
      const stats = statSync(file, { bigint: true }); // See base/file-stats.ts.
      if (!stats.isFile() || stats.size > budget) continue;
      budget -= Number(stats.size);
      text = readFileSync(file);
    } catch {
      continue;
    }
    for (const name of OPTION_NAMES) {
      if (givenByHand.has(PACKAGES[name])) continue;
      if (FINGERPRINTS[name].every((each) => text.includes(each.replace("~", "")))) found.add(PACKAGES[name]);
    }
  }
  if (found.size === 0) return;
  const { names, call } = advice([...found]);
  warnOnce(
    "ASYNCIO_BUNDLED_PACKAGE",
    `${names} put inside a bundle, where asyncio-ts/auto cannot reach, so a cancellation does not stop the calls: ${call}`,
  );
}
