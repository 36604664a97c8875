/** Unknown options. They warn and never throw, since a working program may pass an object that has more in it. */

import { unwarned, warnOnce } from "./warnings.ts";

type KeysOfAny<Options> = Options extends unknown ? keyof Options : never;

/**
 * Every option of a type, as in `const NAMES: OptionNames<WaitOptions> = { timeout: true, returnWhen: true }`. The
 * compiler refuses a list that misses one or has one too many. Lists combine by spreading.
 */
export type OptionNames<Options> = Readonly<Record<KeysOfAny<Options> & string, true>>;

type Names = Readonly<Record<string, true | undefined>>;

/** Each warning is remembered, so a program that passes its data as options must not get one for every key. */
const MAX_WARNINGS = 100;
let warningCount = 0;

/** Warns, once for each `caller` and key, of the own keys of `options` that are not in `known`. */
export function checkOptions(caller: string, options: unknown, known: Names): void {
  if (typeof options !== "object" || options === null) return;
  for (const key in options) {
    if (known[key] !== true && Object.hasOwn(options, key)) warnOfUnknown(caller, key, known);
  }
}

function warnOfUnknown(caller: string, key: string, known: Names): void {
  const subject = `option ${key} of ${caller}`;
  if (warningCount >= MAX_WARNINGS || !unwarned(subject)) return;
  warningCount++;
  const names = Object.keys(known);
  const nearest = nearestName(key, names);
  warnOnce(
    "ASYNCIO_UNKNOWN_OPTION",
    `${caller}() has no option "${key}" and ignores it.${nearest === undefined ? "" : ` The nearest is "${nearest}".`}`,
    nearest === undefined ? undefined : `Its options are: ${names.join(", ")}.`,
    subject,
  );
}

function nearestName(key: string, names: string[]): string | undefined {
  const typed = fold(key);
  let nearest: string | undefined;
  let least = Infinity;
  for (const name of names) {
    const real = fold(name);
    // As a share of the length, or short names would always win. A name inside the other ("timeoutMs") counts for more.
    const share = editDistance(typed, real) / Math.max(typed.length, real.length);
    const distance = typed.includes(real) || real.includes(typed) ? share / 2 : share;
    if (distance < least) [nearest, least] = [name, distance];
  }
  return nearest;
}

/** Makes Python's spelling equal to ours, and bounds the cost of comparing. */
function fold(name: string): string {
  return name.slice(0, 64).replace(/[_-]/g, "").toLowerCase();
}

/** How many characters must be added, removed or replaced to turn one into the other. */
function editDistance(from: string, to: string): number {
  const row = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let i = 0; i < from.length; i++) {
    let diagonal = i;
    let left = i + 1;
    for (let j = 0; j < to.length; j++) {
      const above = row[j + 1] ?? 0;
      left = Math.min(above + 1, left + 1, diagonal + (from[i] === to[j] ? 0 : 1));
      row[j + 1] = left;
      diagonal = above;
    }
  }
  return row[to.length] ?? 0;
}
