/** The ways in which a file loads a module. */
import type { SourceCode } from "eslint";
import { definitionOf, variableOf } from "./bindings.ts";
import { descendantsOf, field, hasType, lastNameOf, type Node, stringOf } from "./syntax.ts";

export const PACKAGE = "asyncio-ts";

export function isLibrary(specifier: string | undefined): boolean {
  return specifier !== undefined && /^asyncio-ts(\/(testing|inspect|bullmq))?$/.test(specifier);
}

export function isTypeOnly(node: Node): boolean {
  const specifiers = field<Node[]>(node, "specifiers") ?? [];
  return field<string>(node, "importKind") === "type" || (specifiers.length > 0 && specifiers.every(isTypeOnly));
}

function isRequire(source: SourceCode, callee: Node): boolean {
  if (callee.type !== "Identifier" || callee.name !== "require") return false;
  const definition = definitionOf(source, callee);
  const isMade = definition.type === "CallExpression" && lastNameOf(definition.callee) === "createRequire";
  return isMade || variableOf(source, callee) === undefined;
}

/** What `node` loads, if it is an import of whatever form, or a call of `require`. */
export function specifierOf(source: SourceCode, node: Node): string | undefined {
  if (node.type === "ImportDeclaration" || node.type === "ImportExpression") return stringOf(node.source);
  if (node.type === "CallExpression") return isRequire(source, node.callee) ? stringOf(node.arguments[0]) : undefined;
  if (!hasType(node, "TSImportEqualsDeclaration")) return undefined;
  return stringOf(field(field(node, "moduleReference"), "expression"));
}

const loadsBySource = new WeakMap<SourceCode, Node[]>();

/** The nodes that load the library at run time. */
export function libraryLoads(source: SourceCode): Node[] {
  if (!source.text.includes(PACKAGE)) return [];
  if (!loadsBySource.has(source)) {
    const loads = (node: Node): boolean => isLibrary(specifierOf(source, node)) && !isTypeOnly(node);
    loadsBySource.set(source, descendantsOf(source, source.ast).filter(loads));
  }
  return loadsBySource.get(source)!;
}

/** Whether the file loads what makes Node's own clients stop at a cancellation. */
export function loadsInstrumentation(source: SourceCode): boolean {
  const loads = (node: Node): boolean =>
    /^asyncio-ts\/(auto|instrument)$/.test(specifierOf(source, node) ?? "") && !isTypeOnly(node);
  return source.text.includes(`${PACKAGE}/`) && descendantsOf(source, source.ast).some(loads);
}
