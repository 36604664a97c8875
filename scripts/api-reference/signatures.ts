/** Prints a declaration on one line, as its reader needs it. */
import ts from "typescript";

/** What each type parameter of an ancestor stands for in the class or interface that is being shown. */
export type TypeArguments = ReadonlyMap<ts.Symbol, string>;

const printer = ts.createPrinter({ removeComments: true });

export function resolveAlias(checker: ts.TypeChecker, symbol: ts.Symbol): ts.Symbol {
  return symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
}

/** Every optional value also accepts `null`. The index says so once. */
function withoutNull(type: ts.TypeNode): ts.TypeNode {
  if (!ts.isUnionTypeNode(type)) return type;
  const rest = type.types.filter((each) => each.getText() !== "null");
  if (rest.length > 1) return ts.factory.createUnionTypeNode(rest);
  return ts.isParenthesizedTypeNode(rest[0]!) ? rest[0].type : rest[0]!;
}

function isTypeOfOptional(node: ts.Node): node is ts.TypeNode {
  const { parent } = node;
  const canBeOptional = parent !== undefined && (ts.isParameter(parent) || ts.isPropertySignature(parent));
  return canBeOptional && parent.questionToken !== undefined && parent.type === node;
}

/** Prints `root`, and adds the named types in it to `mentions`. */
export function print(
  checker: ts.TypeChecker,
  root: ts.Node,
  mentions: Set<ts.Symbol>,
  typeArguments: TypeArguments = new Map(),
): string {
  function visit(original: ts.Node): ts.Node {
    const node = isTypeOfOptional(original) ? withoutNull(original) : original;
    // `Settings["driver"]` says nothing to someone who cannot see `Settings`.
    if (ts.isIndexedAccessTypeNode(node) && checker.getTypeFromTypeNode(node).isUnion())
      return ts.factory.createTypeReferenceNode(spellOut(checker, checker.getTypeFromTypeNode(node)));
    const named = ts.isTypeReferenceNode(node) ? checker.getSymbolAtLocation(node.typeName) : undefined;
    if (named && typeArguments.has(named)) return ts.factory.createTypeReferenceNode(typeArguments.get(named)!);
    if (named) mentions.add(resolveAlias(checker, named));
    return ts.visitEachChild(node, visit, undefined);
  }
  return printer
    .printNode(ts.EmitHint.Unspecified, visit(root), root.getSourceFile())
    .replace(/\s+/g, " ")
    .replace(/^(export )?(declare )?(abstract )?|;$|;(?= \})|(?<=\[) | (?=\])/g, "");
}

/** The members of a union, in an order that does not depend on which the compiler met first. */
export function spellOut(checker: ts.TypeChecker, type: ts.Type): string {
  const present = checker.getNonNullableType(type);
  const members = present.isUnion() ? present.types : [present];
  return members
    .map((member) => checker.typeToString(member))
    .sort()
    .join(" | ");
}

/** Whether the compiler works a type out. Its description then says more than its definition. */
export function isComputed(node: ts.Node): boolean {
  const kinds = [ts.isConditionalTypeNode, ts.isMappedTypeNode, ts.isTemplateLiteralTypeNode];
  return kinds.some((isKind) => isKind(node)) || ts.forEachChild(node, isComputed) === true;
}
