import type { Linter, Rule } from "eslint";
import { noDroppedCoroutine } from "./rules/no-dropped-coroutine.ts";
import { noMillisecondDelay } from "./rules/no-millisecond-delay.ts";
import { noSwallowedCancellation } from "./rules/no-swallowed-cancellation.ts";
import { noUncancellableWait } from "./rules/no-uncancellable-wait.ts";
import { preferRace } from "./rules/prefer-race.ts";

/** The plugin's name and version, by which ESLint knows when its cache is out of date. */
export const meta: { name: string; version: string } = { name: "asyncio-ts", version: "0.1.0" };

/** The rules, by their names without the prefix `asyncio-ts/`. */
export const rules: Record<string, Rule.RuleModule> = {
  "no-swallowed-cancellation": noSwallowedCancellation,
  "no-dropped-coroutine": noDroppedCoroutine,
  "no-millisecond-delay": noMillisecondDelay,
  "no-uncancellable-wait": noUncancellableWait,
  "prefer-race": preferRace,
};

/** `recommended` is a flat config that registers the plugin, and makes each of its rules an error. */
export const configs: { recommended: Linter.Config } = {
  recommended: {
    name: "asyncio-ts/recommended",
    rules: Object.fromEntries(Object.keys(rules).map((name) => [`asyncio-ts/${name}`, "error"])),
  },
};

/** The plugin, for ESLint 9 and 10. Its parts are also exported by name, so that `require` needs no `.default`. */
const plugin: { meta: typeof meta; rules: typeof rules; configs: typeof configs } = { meta, rules, configs };

configs.recommended.plugins = { "asyncio-ts": plugin };

export default plugin;
