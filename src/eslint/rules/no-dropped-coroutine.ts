import type { Rule, SourceCode } from "eslint";
import { functionBehind } from "../analysis/bindings.ts";
import { CALLBACK_POSITIONS } from "../analysis/catalogue.ts";
import { calleePath, makesCoroutine, pathOf } from "../analysis/paths.ts";
import {
  alternativesOf,
  type Call,
  field,
  type FunctionNode,
  isDiscarded,
  lastNameOf,
  localAncestorsOf,
  functionAround,
  methodCall,
  type Node,
  outermost,
  parentOf,
  resultsOf,
  unwrap,
  wrapped,
} from "../analysis/syntax.ts";
import { importFor } from "../edits/imports.ts";
import { after, before, type Edit } from "../edits/text.ts";
import { defineRule, suggestion } from "./rule.ts";

const TIMER = /^<(globalThis|timers)>\.(setTimeout|setInterval|setImmediate|queueMicrotask)$|^<process>\.nextTick$/;
/** `addEventListener` is missing because Node's `EventTarget` calls `then` on what a listener returns. */
const LISTENING = /^(on|once|addListener|prependListener|prependOnceListener)$/;
/** The `on` of some other packages does await its handlers. */
const PLAIN_EMITTERS =
  /^<(globalThis|child_process|cluster|dgram|events|fs|http[s2]?|net|process|readline|stream|tls|worker_threads|bullmq|ioredis|pg|ws)>/;

const ONLY_WAITS = /\.(drain|join|wait|waitClosed|waitEnded)\(\)$/;

/** A function of the file that acts and then returns `writer.drain()`, say, leaves the waiting to its caller's choice. */
function mustBeStarted(source: SourceCode, call: Node): boolean {
  const isOptional = calleePath(source, call) === "" && ONLY_WAITS.test(pathOf(source, call) ?? "");
  return makesCoroutine(source, call) && !isOptional;
}

function addsPlainListener(source: SourceCode, call: Call): boolean {
  const { receiver, method = "" } = methodCall(call) ?? {};
  if (receiver === undefined || !LISTENING.test(method) || call.arguments.length !== 2) return false;
  const path = pathOf(source, receiver);
  return (path === undefined || PLAIN_EMITTERS.test(path)) && !source.text.includes("captureRejections");
}

/** The callback of `call` whose result nothing will await, and the message for it. */
function ignoredCallback(source: SourceCode, call: Call): [callback: Node | undefined, messageId: string] | undefined {
  const path = calleePath(source, call);
  const position = TIMER.test(path) ? 0 : addsPlainListener(source, call) ? 1 : CALLBACK_POSITIONS.get(path);
  if (position !== undefined) return [call.arguments[position], "returned"];
  const { receiver, method } = methodCall(call) ?? {};
  // The `forEach` of a stream, or of another package's collection, can await its callback, and then is awaited itself.
  if (receiver === undefined || (method !== "forEach" && method !== "map") || !isDiscarded(call)) return undefined;
  return [call.arguments[0], "iterated"];
}

function awaitEdits(source: SourceCode, call: Node): Edit[] | undefined {
  const [whole, around] = [wrapped(call), functionAround(call)];
  const isVoided = parentOf(outermost(call)).type === "UnaryExpression";
  const canWait = around ? around.async === true || around.generator === true : source.ast.sourceType === "module";
  const forbidsWaits = (node: Node): boolean =>
    /^(StaticBlock|PropertyDefinition|TSModuleBlock|AssignmentPattern)$/.test(node.type);
  if (isVoided || !canWait || localAncestorsOf(call).some(forbidsWaits)) return undefined;
  if (around === undefined || around.async === true) return [before(whole, "await ")];
  return parentOf(call).type === "LogicalExpression"
    ? [before(whole, "(yield* "), after(whole, ")")]
    : [before(whole, "yield* ")];
}

function taskEdits(source: SourceCode, call: Node): Edit[] | undefined {
  const createTask = importFor(source, "createTask", call);
  // `lock?.hold(…)` may give undefined, which is no work.
  if (createTask === undefined || field(call, "parent")!.type === "ChainExpression") return undefined;
  return [...createTask.edits, before(call, `${createTask.name}(`), after(call, ")")];
}

function asyncEdits(callback: FunctionNode, result: Node): Edit[] | undefined {
  if (field(callback, "returnType") !== undefined) return undefined;
  return [before(callback, "async "), before(wrapped(result), "await ")];
}

export const noDroppedCoroutine: Rule.RuleModule = defineRule({
  description: "Require a Coroutine to be awaited or made a task",
  fixable: "code",
  messages: {
    dropped:
      "`{{name}}()` gives a Coroutine, which does nothing until it is awaited. Await it, or pass it to `createTask()`.",
    returned:
      "`{{taker}}()` does not await what this callback returns, so the Coroutine of `{{name}}()` never runs. " +
      "Make the callback `async`.",
    iterated:
      "Nothing awaits what `{{taker}}()` gets from this callback, so the Coroutine of `{{name}}()` never runs. " +
      "Await it in a `for` loop, or pass it to `createTask()`.",
    await: "Wait for it here.",
    task: "Run it as a task.",
  },
  create(context) {
    const source = context.sourceCode;
    const nameOf = (call: Node): string => lastNameOf(field(call, "callee")!) ?? "the call";

    function checkCallback(call: Call): void {
      const [callback, messageId = ""] = ignoredCallback(source, call) ?? [];
      const local = callback && functionBehind(source, callback);
      if (callback === undefined || local === undefined || local.async === true || local.generator === true) return;
      const result = resultsOf(source, local)
        .flatMap(alternativesOf)
        .find((each) => mustBeStarted(source, each));
      if (result === undefined) return;
      const data = { taker: nameOf(call), name: nameOf(result) };
      // A function that has a name may have other callers, who want the Coroutine.
      if (unwrap(callback) !== local) return context.report({ node: callback, messageId, data });
      const edits = messageId === "returned" ? asyncEdits(local, result) : undefined;
      const suggest = edits
        ? []
        : suggestion("task", field(local, "returnType") ? undefined : taskEdits(source, result));
      context.report({ node: result, messageId, data, fix: edits && (() => edits), suggest });
    }

    return {
      CallExpression(call) {
        checkCallback(call);
        if (!isDiscarded(call) || !mustBeStarted(source, call)) return;
        const suggest = [
          ...suggestion("await", awaitEdits(source, call)),
          ...suggestion("task", taskEdits(source, call)),
        ];
        context.report({ node: call, messageId: "dropped", data: { name: nameOf(call) }, suggest });
      },
    };
  },
});
