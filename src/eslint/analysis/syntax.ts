/** Moving about a syntax tree, past the nodes that have no effect at run time. */
import type { SourceCode } from "eslint";
import type * as ES from "estree";

export type Node = ES.Node;
export type Call = ES.SimpleCallExpression;
export type FunctionNode = ES.FunctionDeclaration | ES.FunctionExpression | ES.ArrowFunctionExpression;

const WRAPPERS = new Set([
  "ChainExpression",
  "TSAsExpression",
  "TSInstantiationExpression",
  "TSNonNullExpression",
  "TSSatisfiesExpression",
  "TSTypeAssertion",
]);

/** Reads a field that ESTree's types lack, such as one of TypeScript's. */
export function field<T = Node>(node: Node | null | undefined, name: string): T | undefined {
  return (node as Record<string, T | undefined> | null | undefined)?.[name] ?? undefined;
}

/** Tests for a type of node that ESTree's types lack. */
export function hasType(node: Node | undefined, type: `TS${string}`): boolean {
  return field<string>(node, "type") === type;
}

export function unwrap(node: Node): Node {
  return WRAPPERS.has(node.type) ? unwrap(field(node, "expression")!) : node;
}

/** The node with all its wrappers. */
export function wrapped(node: Node): Node {
  const parent = field(node, "parent");
  return parent !== undefined && WRAPPERS.has(parent.type) ? wrapped(parent) : node;
}

/** The nearest parent that is no wrapper. It must not be asked of the program. */
export function parentOf(node: Node): Node {
  return field(wrapped(node), "parent")!;
}

/** From the nearest outward. */
export function ancestorsOf(node: Node): Node[] {
  const ancestors = [];
  for (let each = field(node, "parent"); each !== undefined; each = field(each, "parent")) ancestors.push(each);
  return ancestors;
}

export function contains(outer: Node | null | undefined, inner: Node): boolean {
  return outer != null && outer.range![0] <= inner.range![0] && inner.range![1] <= outer.range![1];
}

export function isFunction(node: Node | undefined): node is FunctionNode {
  return node !== undefined && /^(Function(Declaration|Expression)|ArrowFunctionExpression)$/.test(node.type);
}

export function functionAround(node: Node): FunctionNode | undefined {
  return ancestorsOf(node).find(isFunction);
}

/** The ancestors that are in the same function. */
export function localAncestorsOf(node: Node): Node[] {
  const ancestors = ancestorsOf(node);
  const end = ancestors.findIndex(isFunction);
  return end < 0 ? ancestors : ancestors.slice(0, end);
}

export function isInLoop(node: Node): boolean {
  return localAncestorsOf(node).some(({ type }) => /^(For(In|Of)?|(Do)?While)Statement$/.test(type));
}

/** `root` and all that is below it, less the insides of the nodes for which `stopsAt` holds. */
export function descendantsOf(source: SourceCode, root: Node, stopsAt?: (node: Node) => boolean): Node[] {
  const found = [root];
  for (const node of found) {
    if (stopsAt?.(node) === true) continue;
    for (const key of source.visitorKeys[node.type] ?? []) {
      for (const child of [field<Node | (Node | null)[]>(node, key)].flat()) if (child != null) found.push(child);
    }
  }
  return found;
}

export function stringOf(node: Node | undefined): string | undefined {
  if (node?.type === "TemplateLiteral" && node.expressions.length === 0) return node.quasis[0]!.value.raw;
  return node?.type === "Literal" && typeof node.value === "string" ? node.value : undefined;
}

/** The name in `a.name`, `a["name"]`, `{ name: a }` or a class's field. A private name keeps its `#`. */
export function keyOf(node: Node): string | undefined {
  const key = node.type === "MemberExpression" ? node.property : field(node, "key");
  if (key?.type === "PrivateIdentifier") return `#${key.name}`;
  return key?.type === "Identifier" && field<boolean>(node, "computed") !== true ? key.name : stringOf(key);
}

/** The last name in `name` or `a.b.name`. */
export function lastNameOf(node: Node): string | undefined {
  const inner = unwrap(node);
  if (inner.type === "Identifier") return inner.name;
  return inner.type === "MemberExpression" ? keyOf(inner) : undefined;
}

/** Takes `receiver.method(…)` apart. */
export function methodCall(node: Node): { receiver: Node; method: string } | undefined {
  const callee = node.type === "CallExpression" ? unwrap(node.callee) : undefined;
  if (callee?.type !== "MemberExpression") return undefined;
  return { receiver: unwrap(callee.object), method: keyOf(callee) ?? "" };
}

/** The call, or `new`, that has `node` as an argument. */
export function callTaking(node: Node): { call: ES.CallExpression; index: number } | undefined {
  const call = parentOf(node);
  if (call.type !== "CallExpression" && call.type !== "NewExpression") return undefined;
  const index = (call.arguments as Node[]).indexOf(wrapped(node));
  return index < 0 ? undefined : { call, index };
}

/** The expressions that a function returns. */
export function resultsOf(source: SourceCode, { body }: FunctionNode): Node[] {
  if (body.type !== "BlockStatement") return [body];
  return descendantsOf(source, body, isFunction).flatMap((node) =>
    node.type === "ReturnStatement" ? (node.argument ?? []) : [],
  );
}

/** The expressions that can give `node` its value: both arms of a condition, for example. */
export function alternativesOf(node: Node): Node[] {
  const inner = unwrap(node);
  if (inner.type === "ConditionalExpression") return [inner.consequent, inner.alternate].flatMap(alternativesOf);
  if (inner.type === "SequenceExpression") return alternativesOf(inner.expressions.at(-1)!);
  if (inner.type !== "LogicalExpression") return [inner];
  return (inner.operator === "&&" ? [inner.right] : [inner.left, inner.right]).flatMap(alternativesOf);
}

/** The outermost expression that has `node` among its alternatives. */
export function outermost(node: Node): Node {
  const parent = parentOf(node);
  return alternativesOf(parent).includes(alternativesOf(node)[0]!) ? outermost(parent) : wrapped(node);
}

/** The function that returns the value of `node`. */
export function returnerOf(node: Node): FunctionNode | undefined {
  const value = outermost(node);
  const parent = parentOf(value);
  if (parent.type === "ReturnStatement") return functionAround(parent);
  return parent.type === "ArrowFunctionExpression" && parent.body === value ? parent : undefined;
}

/** What `node` waits for, if it is an `await` or a `yield*`. */
export function operandOfWait(node: Node): Node | undefined {
  const waits = node.type === "AwaitExpression" || (node.type === "YieldExpression" && node.delegate);
  return waits ? (node.argument ?? undefined) : undefined;
}

export function isAwaited(node: Node): boolean {
  return operandOfWait(parentOf(outermost(node))) !== undefined;
}

/** Whether nothing receives the value of `node`. */
export function isDiscarded(node: Node): boolean {
  const parent = parentOf(outermost(node));
  if (parent.type === "UnaryExpression") return parent.operator === "void";
  return parent.type === "ExpressionStatement" || parent.type === "SequenceExpression";
}
