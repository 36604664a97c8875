import type { Rule, SourceCode } from "eslint";
import { definitionOf, usesOfGlobal, variableOf } from "../analysis/bindings.ts";
import { loadsInstrumentation } from "../analysis/modules.ts";
import { calleePath, GLOBAL } from "../analysis/paths.ts";
import { isWaitedForAtOnce, reachOf } from "../analysis/reach.ts";
import {
  type Call,
  isAwaited,
  keyOf,
  lastNameOf,
  type Node,
  parentOf,
  returnerOf,
  unwrap,
} from "../analysis/syntax.ts";
import { endOfChain } from "../analysis/waits.ts";
import { asMilliseconds } from "../edits/delays.ts";
import { importFor } from "../edits/imports.ts";
import { after, before, type Edit, replace } from "../edits/text.ts";
import { defineRule, suggestion } from "./rule.ts";

const USE_AUTO = 'Load "asyncio-ts/auto" first (if another file does, give this rule `{ auto: true }`), or ';
const FETCH = `${GLOBAL}.fetch`;
const SET_INTERVAL = "<timers/promises>.setInterval";

/** The calls that take a signal, with the position of their options. */
const OPTIONS_POSITIONS = new Map([
  [FETCH, 1],
  ["<timers/promises>.setTimeout", 2],
  [SET_INTERVAL, 2],
  ["<timers/promises>.scheduler.wait", 1],
]);

function lacksSignal(source: SourceCode, options: Node | undefined): boolean {
  const object = options && definitionOf(source, options);
  if (object?.type !== "ObjectExpression") return object === undefined;
  return object.properties.every((each) => each.type === "Property" && (keyOf(each) ?? "signal") !== "signal");
}

/** A `Request` brings its own signal. */
function mayBeRequestWithSignal(source: SourceCode, input: Node): boolean {
  const node = definitionOf(source, input);
  if (node.type === "NewExpression" && calleePath(source, node) === `${GLOBAL}.Request`)
    return !lacksSignal(source, node.arguments[1]);
  return /req(uest)?$|^raw$/i.test(lastNameOf(node) ?? "");
}

/** Whether the code around `call` stands still until it ends. */
function blocks(source: SourceCode, call: Node): boolean {
  const end = endOfChain(source, call);
  const parent = parentOf(end);
  if (parent.type === "ForOfStatement") return parent.await;
  if (parent.type !== "VariableDeclarator") return isAwaited(end) || returnerOf(end) !== undefined;
  const references = variableOf(source, parent.id)?.references ?? [];
  return references.some(({ identifier }) => isAwaited(endOfChain(source, identifier as Node)));
}

function fetchEdits(source: SourceCode, call: Call): Edit[] | undefined {
  // The library's is lazy, so it may take the name only if no use of the name counts on an eager start.
  const canHideGlobal = usesOfGlobal(source, "fetch")
    .map(parentOf)
    .every(
      (use) => use.type === "CallExpression" && calleePath(source, use) === FETCH && isWaitedForAtOnce(source, use),
    );
  const fetch = importFor(source, "fetch", call, canHideGlobal);
  if (fetch === undefined) return undefined;
  return [...fetch.edits, replace(call.callee, fetch.name)];
}

function sleepEdits(source: SourceCode, call: Call): Edit[] | undefined {
  const [sleep, delay] = [importFor(source, "sleep", call), call.arguments[0]!];
  if (sleep === undefined || call.arguments.length > OPTIONS_POSITIONS.get(calleePath(source, call))!) return undefined;
  return [...sleep.edits, replace(call.callee, sleep.name), replace(delay, asMilliseconds(source, delay))];
}

function signalEdits(source: SourceCode, call: Call, position: number): Edit[] | undefined {
  const currentSignal = importFor(source, "currentSignal", call);
  if (currentSignal === undefined) return undefined;
  const [property, last] = [`signal: ${currentSignal.name}()`, call.arguments.at(-1)!];
  const options = call.arguments[position];
  if (options === undefined) {
    // Past the parentheses that the last argument may be in.
    const end = source.getLastToken(call, { skip: 1, filter: ({ value }) => value !== "," })!;
    return [
      ...currentSignal.edits,
      after(end, `${", undefined".repeat(position - call.arguments.length)}, { ${property} }`),
    ];
  }
  const object = unwrap(last);
  if (options !== last || object.type !== "ObjectExpression") return undefined;
  const [first] = object.properties;
  return [...currentSignal.edits, first ? before(first, `${property}, `) : replace(object, `{ ${property} }`)];
}

export const noUncancellableWait: Rule.RuleModule = defineRule({
  description: "Disallow the global `fetch` and Node's timer promises in a task or a timeout, if nothing can stop them",
  schema: [{ type: "object", properties: { auto: { type: "boolean" } }, additionalProperties: false }],
  messages: {
    fetch:
      "The global `fetch` has no signal here, so cancelling the task or timeout has to wait for the server. " +
      `${USE_AUTO}import \`fetch\` from asyncio-ts.`,
    timer:
      "This timer of Node's has no signal, so cancelling the task or timeout has to wait for it. " +
      `${USE_AUTO}use \`sleep\` from asyncio-ts.`,
    useLibrary: "Use `{{name}}` from asyncio-ts.",
    passSignal: "Pass `currentSignal()`.",
  },
  create(context) {
    const source = context.sourceCode;
    if ((context.options[0] as { auto?: boolean } | undefined)?.auto === true || loadsInstrumentation(source))
      return {};
    return {
      CallExpression(call) {
        const path = calleePath(source, call);
        const [position, [first]] = [OPTIONS_POSITIONS.get(path), call.arguments];
        if (
          position === undefined ||
          first === undefined ||
          call.arguments.some(({ type }) => type === "SpreadElement")
        )
          return;
        if (!lacksSignal(source, call.arguments[position]) || !blocks(source, call)) return;
        const isFetch = path === FETCH;
        if (isFetch && (mayBeRequestWithSignal(source, first) || /\bglobal(This)?\.fetch\s*=[^=]/.test(source.text)))
          return;
        if (reachOf(source, call) !== "certain") return;
        const canBeLazy = path !== SET_INTERVAL && isWaitedForAtOnce(source, call);
        const edits = canBeLazy ? (isFetch ? fetchEdits : sleepEdits)(source, call) : undefined;
        const suggest = edits
          ? suggestion("useLibrary", edits, { name: isFetch ? "fetch" : "sleep" })
          : suggestion("passSignal", signalEdits(source, call, position));
        context.report({ node: call, messageId: isFetch ? "fetch" : "timer", suggest });
      },
    };
  },
});
