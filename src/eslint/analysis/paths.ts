/**
 * Works out what an expression is, as a path of the kind that the catalogue has.
 *
 * What is not the library's begins with its module: `<timers/promises>.setTimeout`, or `<globalThis>.fetch`.
 */
import type { SourceCode } from "eslint";
import { assignedTo, functionBehind, targetBehind, variableOf } from "./bindings.ts";
import { AWAITED_CLASSES, CLASSES, COROUTINE_CALLS } from "./catalogue.ts";
import { isLibrary, specifierOf } from "./modules.ts";
import {
  callTaking,
  field,
  hasType,
  isFunction,
  keyOf,
  type Node,
  operandOfWait,
  parentOf,
  resultsOf,
  stringOf,
  unwrap,
} from "./syntax.ts";

type Path = string | undefined;

export const GLOBAL = "<globalThis>";

const SYNONYMS = new Map([
  [`${GLOBAL}.globalThis`, GLOBAL],
  [`${GLOBAL}.global`, GLOBAL],
  [`${GLOBAL}.process`, "<process>"],
  ["<timers>.promises", "<timers/promises>"],
]);

const simplest = (path: string): string => CLASSES.get(path) ?? SYNONYMS.get(path) ?? path;
const ofModule = (specifier: Path): Path => specifier && `<${specifier.replace(/^node:/, "")}>`;

function ofMember(owner: Path, key: Path): Path {
  if (owner === undefined || key === undefined) return undefined;
  if (isLibrary(/^<(.*)>$/.exec(owner)?.[1])) return simplest(key);
  return key === "default" && owner.endsWith(">") ? owner : simplest(`${owner}.${key}`);
}

function ofType(source: SourceCode, type: Node | undefined): Path {
  if (type === undefined) return undefined;
  if (type.type === "Identifier") return variableOf(source, type) && pathOf(source, type);
  if (hasType(type, "TSTypeReference")) return ofType(source, field(type, "typeName"));
  if (hasType(type, "TSQualifiedName"))
    return ofMember(ofType(source, field(type, "left")), field<string>(field(type, "right"), "name"));
  const present = field<Node[]>(type, "types")?.filter((each) => !/^TS(Undefined|Null)Keyword$/.test(each.type));
  return present?.length === 1 ? ofType(source, present[0]) : undefined;
}

/** What a name or a pattern receives. */
function ofTarget(source: SourceCode, target: Node): Path {
  const parent = parentOf(target);
  const annotated = parent.type === "PropertyDefinition" ? parent : target;
  const declared = ofType(source, field(field(annotated, "typeAnnotation"), "typeAnnotation"));
  if (declared?.startsWith("<") === false) return declared;
  if (parent.type === "ImportSpecifier") {
    const name = stringOf(parent.imported) ?? field<string>(parent.imported, "name");
    return ofMember(ofModule(specifierOf(source, parentOf(parent))), name);
  }
  if (/^Import\w+Specifier$/.test(parent.type)) return ofModule(specifierOf(source, parentOf(parent)));
  if (hasType(parent, "TSImportEqualsDeclaration")) return ofModule(specifierOf(source, parent));
  if (parent.type === "Property") return ofMember(ofTarget(source, parentOf(parent)), keyOf(parent));
  const value = assignedTo(target);
  if (value !== undefined) return pathOf(source, value);
  const taker = isFunction(parent) ? callTaking(parent) : undefined;
  if (!isFunction(parent) || taker === undefined) return declared;
  const position = (parent.params as Node[]).indexOf(target);
  return CLASSES.get(`${pathOf(source, taker.call.callee)}:${position}`) ?? declared;
}

function ofCall(source: SourceCode, callee: Node): Path {
  const path = pathOf(source, callee);
  if (path !== undefined) return simplest(`${path}()`);
  const local = functionBehind(source, callee);
  if (local === undefined || local.async === true || local.generator === true) return undefined;
  const paths = new Set(resultsOf(source, local).map((result) => pathOf(source, result)));
  return paths.size === 1 ? [...paths][0] : undefined;
}

function ofAwaited(source: SourceCode, operand: Node): Path {
  const inner = unwrap(operand);
  if (inner.type === "ImportExpression") return ofModule(specifierOf(source, inner));
  return AWAITED_CLASSES.get(pathOf(source, inner) ?? "");
}

function findPath(source: SourceCode, node: Node): Path {
  const target = targetBehind(source, node);
  if (target !== undefined) return ofTarget(source, target);
  if (node.type === "Identifier") return variableOf(source, node) ? undefined : ofMember(GLOBAL, node.name);
  if (node.type === "MemberExpression") return ofMember(pathOf(source, node.object), keyOf(node));
  if (node.type === "NewExpression") return pathOf(source, node.callee);
  if (node.type === "CallExpression") return ofModule(specifierOf(source, node)) ?? ofCall(source, node.callee);
  const operand = operandOfWait(node);
  return operand && ofAwaited(source, operand);
}

const known = new WeakMap<Node, Path>();

export function pathOf(source: SourceCode, expression: Node): Path {
  const node = unwrap(expression);
  if (!known.has(node)) {
    known.set(node, undefined); // For a definition that leads back to itself.
    known.set(node, findPath(source, node));
  }
  return known.get(node);
}

/** The path of the function that `node` calls, or "". */
export function calleePath(source: SourceCode, node: Node): string {
  const isCall = node.type === "CallExpression" || node.type === "NewExpression";
  return (isCall ? pathOf(source, node.callee) : undefined) ?? "";
}

export function isCoroutine(source: SourceCode, node: Node): boolean {
  const path = pathOf(source, node);
  return path?.endsWith("()") === true && COROUTINE_CALLS.has(path.slice(0, -"()".length));
}

/** Whether `node` is the very call that makes a Coroutine, so that nothing else can have started it. */
export function makesCoroutine(source: SourceCode, node: Node): boolean {
  return unwrap(node).type === "CallExpression" && isCoroutine(source, node);
}
