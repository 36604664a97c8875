import type { Linter, Rule } from "eslint";
import { noDroppedCoroutine } from "./rules/no-dropped-coroutine.ts";
import { noMillisecondDelay } from "./rules/no-millisecond-delay.ts";
import { noSwallowedCancellation } from "./rules/no-swallowed-cancellation.ts";
import { noUncancellableWait } from "./rules/no-uncancellable-wait.ts";
import { preferRace } from "./rules/prefer-race.ts";
import { requireAsyncRoute } from "./rules/require-async-route.ts";

/** The plugin's name and version, by which ESLint knows when its cache is out of date. */
export const meta: { name: string; version: string } = { name: "asyncio-ts", version: "0.1.0" };

/**
 * The rules, by their names without the prefix `asyncio-ts/`.
 *
 * They follow a file's own variables, fields, functions and type annotations, but not what it imports from your other
 * files, and they keep quiet when in doubt.
 *
 * `no-swallowed-cancellation` accepts a handler that throws, handles some errors and throws the rest, or passes the
 * error on, as in `next(error)`. It also accepts one at the top level or at the very end of `run`, in a test, in
 * `finally` or `uncancellable`, or around a task that the code has cancelled itself.
 *
 * `no-millisecond-delay` reports a round number such as `100`, a product such as `attempt * 1000`, and a name such as
 * `timeoutMs`. Usual numbers of seconds, such as `60`, `300`, `3600` and `86400`, pass.
 *
 * `no-uncancellable-wait` is quiet for a call with a signal, and in a file that imports `asyncio-ts/auto` or
 * `asyncio-ts/instrument`. `prefer-race` leaves alone a race that has a task in it, since that may be meant to run on.
 * `require-async-route` knows an application by its `new Hono()`, `express()` or `Router()`, or by its type annotation.
 */
export const rules: Record<string, Rule.RuleModule> = {
  "no-swallowed-cancellation": noSwallowedCancellation,
  "no-dropped-coroutine": noDroppedCoroutine,
  "no-millisecond-delay": noMillisecondDelay,
  "no-uncancellable-wait": noUncancellableWait,
  "prefer-race": preferRace,
  "require-async-route": requireAsyncRoute,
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
