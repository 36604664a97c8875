/** Which expressions are library waits, and so can throw a cancellation. */
import type { SourceCode } from "eslint";
import { definitionOf, functionBehind } from "./bindings.ts";
import { calleePath, GLOBAL, isCoroutine, pathOf } from "./paths.ts";
import {
  alternativesOf,
  callTaking,
  descendantsOf,
  type FunctionNode,
  isFunction,
  methodCall,
  type Node,
  operandOfWait,
  parentOf,
  resultsOf,
  unwrap,
} from "./syntax.ts";

const CHAINING = new Set(["then", "catch", "finally"]);
const COMBINATORS = new Set(["all", "race"].map((name) => `${GLOBAL}.Promise.${name}`));
const ITERABLES = new Set(["StreamReader", "Queue", "cancellable()", "asCompleted()", "every()"]);

/** The items of `[a, b]`, or those that `list.map(callback)` makes. */
export function itemsOf(source: SourceCode, list: Node): Node[] {
  const node = definitionOf(source, list);
  if (node.type === "ArrayExpression") {
    return node.elements.flatMap((item) =>
      item?.type === "SpreadElement" ? mappedItems(source, unwrap(item.argument)) : (item ?? []),
    );
  }
  return mappedItems(source, node);
}

function mappedItems(source: SourceCode, node: Node): Node[] {
  const mapper = node.type === "CallExpression" && methodCall(node)?.method === "map" ? node.arguments[0] : undefined;
  const local = mapper && functionBehind(source, mapper);
  return local === undefined ? [] : resultsOf(source, local);
}

/** The operands of `await`, `yield*` and `for await` in `root`, less those in inner functions. */
export function awaitedIn(source: SourceCode, root: Node): Node[] {
  return descendantsOf(source, root, isFunction).flatMap((node) =>
    node.type === "ForOfStatement" && node.await ? node.right : (operandOfWait(node) ?? []),
  );
}

/** The library waits at which awaiting `expression` can stand, through the functions of this file. */
export function waitsBehind(source: SourceCode, expression: Node, seen = new Set<Node>()): Node[] {
  const behind = (node: Node): Node[] => waitsBehind(source, node, seen);
  const waitsOf = (local: FunctionNode): Node[] =>
    [...awaitedIn(source, local.body), ...resultsOf(source, local)].flatMap(behind);
  return alternativesOf(expression).flatMap((alternative) => {
    if (seen.has(alternative)) return [];
    seen.add(alternative);
    const path = pathOf(source, alternative) ?? "";
    if (path === "uncancellable()") return [];
    const isIterated = parentOf(alternative).type === "ForOfStatement";
    if (path === "Future" || isCoroutine(source, alternative) || (isIterated && ITERABLES.has(path)))
      return [alternative];
    const node = definitionOf(source, alternative);
    if (node.type !== "CallExpression") return [];
    const { receiver, method = "" } = methodCall(node) ?? {};
    if (receiver !== undefined && CHAINING.has(method)) return method === "catch" ? [] : behind(receiver);
    if (COMBINATORS.has(calleePath(source, node)))
      return node.arguments.flatMap((list) => itemsOf(source, list)).flatMap(behind);
    const local = functionBehind(source, node.callee);
    return local === undefined ? [] : waitsOf(local);
  });
}

/** The outermost promise that follows `node`, through `then` and its like, and `Promise.all`. */
export function endOfChain(source: SourceCode, node: Node): Node {
  const parent = parentOf(node);
  if (parent.type === "MemberExpression") {
    const call = parentOf(parent);
    const chained = methodCall(call);
    return chained?.receiver === node && CHAINING.has(chained.method) ? endOfChain(source, call) : node;
  }
  const call = parent.type === "ArrayExpression" ? callTaking(parent)?.call : undefined;
  return call !== undefined && calleePath(source, call) === `${GLOBAL}.Promise.all` ? endOfChain(source, call) : node;
}
