import type { Rule, SourceCode } from "eslint";
import { functionBehind } from "../analysis/bindings.ts";
import { calleePath, GLOBAL, isCoroutine, pathOf } from "../analysis/paths.ts";
import { isWaitedForAtOnce } from "../analysis/reach.ts";
import { type Call, contains, field, type Node, returnerOf, unwrap, wrapped } from "../analysis/syntax.ts";
import { awaitedIn, itemsOf, waitsBehind } from "../analysis/waits.ts";
import { importFor } from "../edits/imports.ts";
import { before, type Edit, replace } from "../edits/text.ts";
import { defineRule, suggestion } from "./rule.ts";

/** Whether `item` begins a wait of its own, which nobody wants once the race is lost. */
function beginsWait(source: SourceCode, item: Node): boolean {
  if (unwrap(item).type !== "CallExpression") return false;
  return waitsBehind(source, item).some((wait) => isCoroutine(source, wait));
}

/** Whether `item` can go inside an arrow function, and would then end as soon as `race` cancels it. */
function canDefer(source: SourceCode, item: Node): boolean {
  if (source.getTokens(item).some(({ value }) => value === "await" || value === "yield")) return false;
  const local = functionBehind(source, field(unwrap(item), "callee")!);
  return local === undefined || awaitedIn(source, local.body).every((each) => waitsBehind(source, each).length > 0);
}

function raceEdits(source: SourceCode, call: Call, entrants: Node[]): Edit[] | undefined {
  const race = importFor(source, "race", call);
  if (race === undefined || !isWaitedForAtOnce(source, call)) return undefined;
  // `race` can cancel a function that it calls itself, but not the promise of one that was called already.
  if (entrants.some((item) => returnerOf(item)?.async === true)) return undefined;
  const started = entrants.filter((item) => !isCoroutine(source, item));
  if (!started.every((item) => contains(call, item) && canDefer(source, item))) return undefined;
  return [...race.edits, replace(call.callee, race.name), ...started.map((item) => before(wrapped(item), "() => "))];
}

export const preferRace: Rule.RuleModule = defineRule({
  description: "Prefer `race` to `Promise.race` over the library's waits",
  messages: {
    losersRunOn:
      "`Promise.race` leaves the losers running, so they can still take an item or a lock, or keep a timer. " +
      "Use `race` from asyncio-ts, which cancels them.",
    useRace: "Use `race`, and cancel the losers.",
  },
  create(context) {
    const source = context.sourceCode;
    return {
      CallExpression(call) {
        const [list] = call.arguments;
        if (list === undefined || calleePath(source, call) !== `${GLOBAL}.Promise.race`) return;
        const items = itemsOf(source, list);
        // `race` would cancel a task that is meant to run on.
        if (items.some((item) => pathOf(source, item) === "Future")) return;
        const entrants = items.filter((item) => beginsWait(source, item));
        if (entrants.length === 0) return;
        const suggest = suggestion("useRace", raceEdits(source, call, entrants));
        context.report({ node: call.callee, messageId: "losersRunOn", suggest });
      },
    };
  },
});
