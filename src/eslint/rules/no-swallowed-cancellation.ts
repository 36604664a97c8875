import type { Rule, SourceCode } from "eslint";
import type * as ES from "estree";
import { variableOf } from "../analysis/bindings.ts";
import { callbackSwallows, clauseSwallows } from "../analysis/handlers.ts";
import { calleePath, makesCoroutine } from "../analysis/paths.ts";
import { reachOf } from "../analysis/reach.ts";
import {
  callTaking,
  contains,
  descendantsOf,
  functionAround,
  isAwaited,
  isFunction,
  isInLoop,
  localAncestorsOf,
  methodCall,
  type Node,
  returnerOf,
  unwrap,
} from "../analysis/syntax.ts";
import { awaitedIn, endOfChain, waitsBehind } from "../analysis/waits.ts";
import { rethrowIn } from "../edits/rethrow.ts";
import { defineRule, suggestion } from "./rule.ts";

const cancelledBySource = new WeakMap<SourceCode, Node[]>();

/** Each `x` of an `x.cancel()` in the file. */
function cancelledIn(source: SourceCode): Node[] {
  if (!cancelledBySource.has(source)) {
    const calls = descendantsOf(source, source.ast).map(methodCall);
    cancelledBySource.set(
      source,
      calls.flatMap((call) => (call?.method === "cancel" ? call.receiver : [])),
    );
  }
  return cancelledBySource.get(source)!;
}

/** Whether the cancellation that `wait` throws is likely one that this code asked for. */
function isOwnCancellation(source: SourceCode, wait: Node): boolean {
  const mentioned = new Set(descendantsOf(source, wait, isFunction).map((node) => source.getText(node)));
  const cameJustBefore = (node: Node): boolean =>
    contains(functionAround(wait), node) && node.range![0] < wait.range![0];
  return cancelledIn(source).some(
    (node) => mentioned.has(source.getText(node)) || (!makesCoroutine(source, wait) && cameJustBefore(node)),
  );
}

/** Whether `node` is the last thing that `run` does, so that no work is left to go on. */
function endsProgram(source: SourceCode, node: Node): boolean {
  const main = functionAround(node);
  const taker = main && callTaking(main)?.call;
  if (main === undefined || taker === undefined || calleePath(source, taker) !== "run" || isInLoop(node)) return false;
  const last = main.body.type === "BlockStatement" ? main.body.body.at(-1) : main.body;
  return (
    contains(last, node) && !localAncestorsOf(node).some((each) => each.type === "BlockStatement" && each !== main.body)
  );
}

/** Whether an error is already on its way out, or may be, so that failures are ignored for its sake. */
function isCleanup(source: SourceCode, node: Node): boolean {
  return localAncestorsOf(node).some(
    (each) =>
      (each.type === "TryStatement" && contains(each.finalizer, node)) ||
      (each.type === "CatchClause" && !clauseSwallows(source, each.param, each.body) && !isInLoop(each)),
  );
}

function canBeCancelled(source: SourceCode, operand: Node): boolean {
  return waitsBehind(source, operand).some((wait) => !isOwnCancellation(source, wait));
}

/** A loop that calls the work it was given, and pauses with the library: that work is then the library's kind too. */
function isRetryLoop(source: SourceCode, statement: ES.TryStatement): boolean {
  const callsParameter = (operand: Node): boolean => {
    const call = unwrap(operand);
    return call.type === "CallExpression" && variableOf(source, call.callee)?.defs[0]?.type === "Parameter";
  };
  if (!isInLoop(statement) || !awaitedIn(source, statement.block).some(callsParameter)) return false;
  return awaitedIn(source, functionAround(statement)!.body).some((operand) => canBeCancelled(source, operand));
}

export const noSwallowedCancellation: Rule.RuleModule = defineRule({
  description: "Require a `catch` around a wait to let a cancellation pass",
  messages: {
    swallowed:
      "This `catch` also takes the CancelledError that stops a task or a timeout, so the work goes on. " +
      "Begin it with `if (isCancellation(error)) throw error;`.",
    rethrow: "Rethrow a cancellation.",
  },
  create(context) {
    const source = context.sourceCode;
    const matters = (node: Node): boolean =>
      reachOf(source, node) !== "never" && !isCleanup(source, node) && !endsProgram(source, node);
    return {
      TryStatement(statement) {
        const { block, handler } = statement;
        if (!handler || !matters(statement) || !clauseSwallows(source, handler.param, handler.body)) return;
        const waits = awaitedIn(source, block).some((operand) => canBeCancelled(source, operand));
        if (!waits && !isRetryLoop(source, statement)) return;
        const suggest = suggestion("rethrow", rethrowIn(source, handler));
        context.report({ loc: source.getFirstToken(handler)!.loc, messageId: "swallowed", suggest });
      },
      CallExpression(call) {
        const { receiver, method } = methodCall(call) ?? {};
        const callback = method === "catch" ? call.arguments[0] : method === "then" ? call.arguments[1] : undefined;
        if (receiver === undefined || callback === undefined) return;
        // A chain that nobody waits for is a side wait, which cannot use a cancellation up.
        const end = endOfChain(source, call);
        if (!isAwaited(end) && returnerOf(end) === undefined) return;
        if (!matters(call) || !callbackSwallows(source, callback) || !canBeCancelled(source, receiver)) return;
        const inline = unwrap(callback);
        const suggest = suggestion("rethrow", isFunction(inline) ? rethrowIn(source, inline) : undefined);
        context.report({ node: callback, messageId: "swallowed", suggest });
      },
    };
  },
});
