/** Finds where a name gets its value. A name that can have several values has none here. */
import type { Scope, SourceCode } from "eslint";
import type * as ES from "estree";
import {
  ancestorsOf,
  descendantsOf,
  field,
  type FunctionNode,
  hasType,
  isFunction,
  keyOf,
  type Node,
  parentOf,
  unwrap,
} from "./syntax.ts";

export function variableNamed(source: SourceCode, name: string, at: Node): Scope.Variable | undefined {
  for (let scope: Scope.Scope | null = source.getScope(at); scope !== null; scope = scope.upper) {
    const variable = scope.set.get(name);
    if (variable !== undefined && variable.defs.length > 0) return variable;
  }
  return undefined;
}

export function variableOf(source: SourceCode, node: Node): Scope.Variable | undefined {
  return node.type === "Identifier" ? variableNamed(source, node.name, node) : undefined;
}

/** The uses of a global, whether or not the configuration declares it. */
export function usesOfGlobal(source: SourceCode, name: string): Node[] {
  const { through, set } = source.scopeManager.globalScope!;
  const declared = set.get(name)?.defs.length === 0 ? set.get(name)!.references : [];
  return [...through, ...declared]
    .map(({ identifier }) => identifier as Node)
    .filter((each) => field<string>(each, "name") === name);
}

/** The one place where a variable is given a value: in an import, a declaration, a parameter or an assignment. */
export function targetOf({ defs, references }: Scope.Variable): Node | undefined {
  const writes = new Set<Node>(references.filter((each) => each.isWrite()).map((each) => each.identifier as Node));
  for (const { type, name } of defs) if (type !== "Variable") writes.add(name);
  // Overloads define a function's name several times.
  const targets = [...writes].filter((each) => !hasType(parentOf(each), "TSDeclareFunction"));
  return targets.length === 1 ? targets[0] : undefined;
}

/** The expression that is assigned to `target`, which may be a pattern. */
export function assignedTo(target: Node): Node | undefined {
  const parent = parentOf(target);
  if (parent.type === "VariableDeclarator") return parent.init ?? undefined;
  if (parent.type === "AssignmentExpression") return /^(\?\?|\|\|)?=$/.test(parent.operator) ? parent.right : undefined;
  if (parent.type === "PropertyDefinition" || parent.type === "MethodDefinition") return parent.value ?? undefined;
  if (isFunction(parent)) return field(parent, "id") === target ? parent : undefined;
  if (parent.type !== "ArrayPattern") return undefined;
  const list = assignedTo(parent);
  if (list?.type !== "ArrayExpression" || list.elements.some((each) => each?.type === "SpreadElement"))
    return undefined;
  return list.elements[(parent.elements as Node[]).indexOf(target)] ?? undefined;
}

/** The class of which `this` is an instance. */
function classOfThis(node: Node): ES.ClassBody | undefined {
  const owner = ancestorsOf(node).find((each) =>
    /^(Function(Declaration|Expression)|PropertyDefinition|StaticBlock)$/.test(each.type),
  );
  const member = owner?.type === "FunctionExpression" ? parentOf(owner) : owner;
  const body = member && parentOf(member);
  return body?.type === "ClassBody" ? body : undefined;
}

const targetsByClass = new WeakMap<ES.ClassBody, Map<string | undefined, Node[]>>();

function findFieldTargets(source: SourceCode, body: ES.ClassBody): Map<string | undefined, Node[]> {
  const targets = new Map<string | undefined, Node[]>();
  const add = (name: string | undefined, target: Node): unknown =>
    targets.set(name, [...(targets.get(name) ?? []), target]);
  for (const member of body.body) {
    if (member.type !== "StaticBlock" && member.value != null && field<string>(member, "kind") !== "get") {
      if (!hasType(member.value, "TSEmptyBodyFunctionExpression")) add(keyOf(member), member.key);
    }
  }
  for (const node of descendantsOf(source, body)) {
    const parameter = hasType(node, "TSParameterProperty") ? field(node, "parameter") : undefined;
    if (parameter?.type === "Identifier" && classOfThis(node) === body) add(parameter.name, parameter);
    const left = node.type === "AssignmentExpression" ? node.left : field(node, "argument");
    const writes = node.type === "AssignmentExpression" || node.type === "UpdateExpression";
    if (writes && left?.type === "MemberExpression" && left.object.type === "ThisExpression") {
      if (classOfThis(node) === body) add(keyOf(left), left);
    }
  }
  return targets;
}

/** As `targetOf`, for a variable or for `this.name`. */
export function targetBehind(source: SourceCode, node: Node): Node | undefined {
  const variable = variableOf(source, node);
  if (variable !== undefined) return targetOf(variable);
  if (node.type !== "MemberExpression" || node.object.type !== "ThisExpression") return undefined;
  const [body, name] = [classOfThis(node), keyOf(node)];
  if (body === undefined || name === undefined) return undefined;
  if (!targetsByClass.has(body)) targetsByClass.set(body, findFieldTargets(source, body));
  const targets = targetsByClass.get(body)!.get(name);
  return targets?.length === 1 ? targets[0] : undefined;
}

/** Follows names to the expression that they stand for. */
export function definitionOf(source: SourceCode, node: Node): Node {
  const seen = new Set<Node>();
  let current = unwrap(node);
  while (!seen.has(current)) {
    seen.add(current);
    const target = targetBehind(source, current);
    current = unwrap((target && assignedTo(target)) ?? current);
  }
  return current;
}

/** The function of this file that `node` is, or names. */
export function functionBehind(source: SourceCode, node: Node): FunctionNode | undefined {
  const definition = definitionOf(source, node);
  return isFunction(definition) ? definition : undefined;
}
