/** Whether a cancellation can come to a place in the code, as far as one file tells. */
import type { SourceCode } from "eslint";
import { targetBehind, variableOf } from "./bindings.ts";
import { SCOPE_CALLS, SHIELDING_CALLS } from "./catalogue.ts";
import { calleePath } from "./paths.ts";
import {
  ancestorsOf,
  callTaking,
  descendantsOf,
  field,
  functionAround,
  type FunctionNode,
  isAwaited,
  isDiscarded,
  keyOf,
  methodCall,
  type Node,
  parentOf,
  returnerOf,
  unwrap,
} from "./syntax.ts";
import { endOfChain } from "./waits.ts";

export type Reach = "certain" | "possible" | "never";

const TEST_FUNCTION = /^(\w+\.)?(test|it|(before|after)(Each|All)?)\b|^\w+Test$/;
/** These run their callback as part of their caller. */
const INLINE_METHODS = new Set(["map", "flatMap", "then", "catch", "finally", "hold"]);

/** The places that name a function, and whether other files can too. */
function mentionsOf(source: SourceCode, local: FunctionNode): { mentions: Node[]; isShared: boolean } {
  const holder = local.type === "FunctionDeclaration" ? local : parentOf(local);
  if (holder.type === "MethodDefinition" || holder.type === "PropertyDefinition") {
    const mentions = descendantsOf(source, parentOf(holder)).filter(
      (node) => node.type === "MemberExpression" && targetBehind(source, node) === holder.key,
    );
    return { mentions, isShared: keyOf(holder)?.startsWith("#") !== true };
  }
  const name = field(holder, "id");
  const references = (name && variableOf(source, name)?.references) ?? [];
  const mentions = references.filter((each) => each.isRead()).map((each) => each.identifier as Node);
  const isExported = ancestorsOf(holder)
    .slice(0, holder === local ? 1 : 2)
    .some(({ type }) => type.startsWith("Export"));
  return { mentions, isShared: isExported || mentions.length === 0 };
}

/** The call that is given `node`, by itself or in a list. */
function takerOf(node: Node): Node | undefined {
  const parent = parentOf(node);
  return callTaking(parent.type === "ArrayExpression" ? parent : node)?.call;
}

/** The reach inside a function, when it is run from this one mention. */
function reachThrough(source: SourceCode, mention: Node, seen: Set<Node>): Reach {
  const parent = parentOf(mention);
  if (parent.type === "CallExpression" && unwrap(parent.callee) === mention) {
    const taker = takerOf(parent);
    if (taker !== undefined && SHIELDING_CALLS.has(calleePath(source, taker))) return "never";
    const around = reachOf(source, parent, seen);
    return around === "certain" && isDiscarded(endOfChain(source, parent)) ? "possible" : around;
  }
  const taker = takerOf(mention);
  const path = taker === undefined ? "" : calleePath(source, taker);
  if (SCOPE_CALLS.has(path)) return "certain";
  if (SHIELDING_CALLS.has(path)) return "never";
  if (taker !== undefined && INLINE_METHODS.has(methodCall(taker)?.method ?? "")) return reachOf(source, taker, seen);
  return isInTest(source, mention) ? "never" : "possible";
}

function isInTest(source: SourceCode, node: Node): boolean {
  return ancestorsOf(node).some(
    (each) => each.type === "CallExpression" && TEST_FUNCTION.test(source.getText(each.callee)),
  );
}

/** Tests catch errors to look at them, so only a scope that is in sight counts there. */
export function reachOf(source: SourceCode, node: Node, seen = new Set<Node>()): Reach {
  const reach = reachOfFunctionAround(source, node, seen);
  return reach === "possible" && isInTest(source, node) ? "never" : reach;
}

function reachOfFunctionAround(source: SourceCode, node: Node, seen: Set<Node>): Reach {
  const local = functionAround(node);
  if (local === undefined || seen.has(local)) return "never";
  seen.add(local);
  const isNamed = /^(FunctionDeclaration|VariableDeclarator|MethodDefinition|PropertyDefinition)$/.test(
    (local.type === "FunctionDeclaration" ? local : parentOf(local)).type,
  );
  if (!isNamed) return reachThrough(source, local, seen);
  const { mentions, isShared } = mentionsOf(source, local);
  const reaches = mentions.map((mention) => reachThrough(source, mention, seen));
  if (isShared) reaches.push("possible");
  return (["certain", "possible"] as const).find((reach) => reaches.includes(reach)) ?? "never";
}

/** Whether a lazy Coroutine in place of the promise `node` would surely be started, and as soon. */
export function isWaitedForAtOnce(source: SourceCode, node: Node): boolean {
  if (isAwaited(node) || endOfChain(source, node) !== node) return true;
  const returner = returnerOf(node);
  if (returner === undefined) return false;
  const taker = takerOf(returner);
  return returner.async === true || (taker !== undefined && SCOPE_CALLS.has(calleePath(source, taker)));
}
