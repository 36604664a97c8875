import type { Rule, SourceCode } from "eslint";
import { functionBehind } from "../analysis/bindings.ts";
import { calleePath, isCoroutine, pathOf } from "../analysis/paths.ts";
import { alternativesOf, type Call, methodCall, type Node, resultsOf, unwrap } from "../analysis/syntax.ts";
import { asyncEdits } from "../edits/async-callback.ts";
import { defineRule } from "./rule.ts";

const ROUTING = /^(all|delete|get|head|on|options|patch|post|put|use)$/;
const FRAMEWORK = /^<(hono|@hono\/zod-openapi|express|router)[/>]/;
const GIVES_FUTURE = /^(createTask|ensureFuture|gather|shield|wrapFuture)$/;

/** What each does with a result that has a `then` but is not `instanceof Promise`. */
function harmBy(source: SourceCode, call: Call): string | undefined {
  const { receiver, method = "" } = methodCall(call) ?? {};
  const framework = receiver && ROUTING.test(method) ? FRAMEWORK.exec(pathOf(source, receiver) ?? "")?.[1] : undefined;
  if (framework === undefined) return undefined;
  return framework.includes("hono") ? "Hono skips `onError` if it fails" : "Express warns that it is deprecated";
}

export const requireAsyncRoute: Rule.RuleModule = defineRule({
  description: "Require a Hono or Express route that returns a wait to be async",
  fixable: "code",
  messages: {
    returned: "This route returns a wait that is not `instanceof Promise`, so {{harm}}. Make the route `async`.",
  },
  create(context) {
    const source = context.sourceCode;
    const isWait = (node: Node): boolean => isCoroutine(source, node) || GIVES_FUTURE.test(calleePath(source, node));

    function check(handler: Node, harm: string): void {
      const local = functionBehind(source, handler);
      if (local === undefined || local.async === true || local.generator === true) return;
      const result = resultsOf(source, local).flatMap(alternativesOf).find(isWait);
      if (result === undefined) return;
      // A function that has a name may have other callers, who want the Coroutine.
      const edits = unwrap(handler) === local ? asyncEdits(local, result) : undefined;
      context.report({
        node: edits ? result : handler,
        messageId: "returned",
        data: { harm },
        fix: edits && (() => edits),
      });
    }

    return {
      CallExpression(call) {
        const harm = harmBy(source, call);
        if (harm !== undefined) for (const handler of call.arguments) check(handler, harm);
      },
    };
  },
});
