/** Reads the public API from declaration files, by what users see: no folder or hidden ancestor leaves a trace. */
import ts from "typescript";
import { isComputed, print, resolveAlias, spellOut, type TypeArguments } from "./signatures.ts";

export interface Option {
  name: string;
  signature: string;
  description: string;
  /** The same for every call that takes this very option. */
  identity: object;
  mentions: string[];
}

/** Anything that has a doc comment: an entry, or a member of one. */
export interface Item {
  name: string;
  signatures: string[];
  description: string;
  options: Option[];
  /** Options that come from a type of Node's, by the name of that type. */
  nodeOptions: Map<string, string[]>;
  /** The entries that its signatures name. */
  mentions: string[];
  /** A constructor that takes nothing but options has nothing more to say. */
  needsDescription: boolean;
}

export interface Entry extends Item {
  kind: "function" | "class" | "interface" | "type" | "const";
  exported: boolean;
  /** `entry` is missing for a type that is not ours: one of Node's modules has it, or else it is global. */
  bases: { text: string; entry?: string; inModule: boolean }[];
  members: Item[];
}

const isOurs = (node: ts.Node | undefined): boolean =>
  node !== undefined && !node.getSourceFile().fileName.includes("node_modules/");
const isOptionsName = (name: string): boolean => /options$/i.test(name);

function commentOn(node: ts.Node): string {
  return ts.getTextOfJSDocComment(ts.getJSDocCommentsAndTags(node).findLast(ts.isJSDoc)?.comment) ?? "";
}

function isPublic(member: ts.Declaration): boolean {
  const name = ts.getNameOfDeclaration(member)?.getText() ?? "";
  const isBrand = /^\[(?!Symbol\.)|toStringTag/.test(name);
  const isHidden = ts.getCombinedModifierFlags(member) & ts.ModifierFlags.NonPublicAccessibilityModifier;
  return isOurs(member) && !isHidden && !isBrand && !name.startsWith("#") && !ts.isSetAccessor(member);
}

function takesOptions({ name, type }: ts.ParameterDeclaration): boolean {
  if (isOptionsName(name.getText())) return true;
  const holdsOptions = (node: ts.Node): boolean =>
    ts.isTypeLiteralNode(node) ||
    (ts.isTypeReferenceNode(node) && isOptionsName(node.typeName.getText())) ||
    (ts.isParenthesizedTypeNode(node) && holdsOptions(node.type)) ||
    ((ts.isUnionTypeNode(node) || ts.isIntersectionTypeNode(node)) && node.types.some(holdsOptions));
  return type !== undefined && holdsOptions(type);
}

class Reader {
  readonly #checker: ts.TypeChecker;
  /** The exports, each with whether it exists at run time. */
  readonly #exports = new Map<ts.Symbol, boolean>();
  /** The exports, and the types that they mention. It grows while it is read. */
  readonly #symbols = new Set<ts.Symbol>();

  constructor(entryPoints: string[]) {
    const program = ts.createProgram(entryPoints, { module: ts.ModuleKind.NodeNext, strict: true, types: ["node"] });
    const checker = (this.#checker = program.getTypeChecker());
    for (const file of entryPoints) {
      for (const alias of checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!)) {
        const symbol = resolveAlias(checker, alias);
        this.#exports.set(symbol, !alias.declarations!.some(ts.isTypeOnlyImportOrExportDeclaration));
        this.#symbols.add(symbol);
      }
    }
  }

  entries(): Entry[] {
    const entries = [];
    for (const symbol of this.#symbols) entries.push(this.#entry(symbol));
    return entries;
  }

  #entry(symbol: ts.Symbol): Entry {
    const declarations = symbol.declarations!;
    const first = declarations[0]!;
    const common = { exported: this.#exports.has(symbol), bases: [], members: [] };
    const description = this.#describe(symbol);
    if (ts.isFunctionDeclaration(first))
      return { ...common, ...this.#item(symbol.name, description, declarations), kind: "function" };

    const bare = { ...common, ...this.#item(symbol.name, description, []) };
    if (ts.isVariableDeclaration(first)) {
      const item = this.#item(symbol.name, description, first.type ? [first] : []);
      return { ...common, ...item, signatures: item.signatures.map((each) => `const ${each}`), kind: "const" };
    }
    const type = this.#checker.getDeclaredTypeOfSymbol(symbol);
    if (isOptionsName(symbol.name))
      return { ...bare, ...this.#options([type]), kind: "interface", needsDescription: false };
    if (ts.isTypeAliasDeclaration(first)) {
      if (/\b(keyof|typeof)\b/.test(first.getText()) && type.isUnion() && type.types.every((each) => each.isLiteral()))
        return { ...bare, signatures: [`type ${symbol.name} = ${spellOut(this.#checker, type)}`], kind: "type" };
      if (!isComputed(first)) return { ...common, ...this.#item(symbol.name, description, [first]), kind: "type" };
      const parameters = first.typeParameters?.map(({ name }) => name.text).join(", ");
      const lead = parameters && description ? `\`${symbol.name}<${parameters}>\`: ` : "";
      return { ...bare, description: lead + description, kind: "type" };
    }
    const isClass = ts.isClassDeclaration(first) && this.#exports.get(symbol) === true;
    const { bases, typeArguments } = this.#ancestry(type);
    return {
      ...bare,
      kind: isClass ? "class" : "interface",
      bases: bases.map((base) => ({
        text: this.#checker.typeToString(base),
        entry: this.#exports.has(base.symbol) ? base.symbol.name : undefined,
        inModule: this.#checker.getFullyQualifiedName(base.symbol).startsWith('"'),
      })),
      members: [...(isClass ? this.#staticSide(symbol) : []), ...this.#members(type, bases, typeArguments)],
    };
  }

  /** The nearest ancestors that users can name, and the type arguments of the hidden ones on the way. */
  #ancestry(start: ts.Type): { bases: ts.Type[]; typeArguments: TypeArguments } {
    const bases: ts.Type[] = [];
    const typeArguments = new Map<ts.Symbol, string>();
    const climb = (type: ts.Type): void => {
      for (const base of type.getBaseTypes() ?? []) {
        const symbol = base.aliasSymbol ?? base.symbol;
        if (this.#exports.has(symbol) || !isOurs(symbol.declarations?.[0])) {
          bases.push(base);
          continue;
        }
        const declared = this.#checker.getDeclaredTypeOfSymbol(symbol) as ts.InterfaceType;
        declared.typeParameters?.forEach((parameter, index) => {
          const given = this.#checker.getTypeArguments(base as ts.TypeReference)[index]!;
          typeArguments.set(parameter.symbol, typeArguments.get(given.symbol) ?? this.#checker.typeToString(given));
        });
        climb(declared);
      }
    };
    climb(start);
    return { bases, typeArguments };
  }

  #staticSide(symbol: ts.Symbol): Item[] {
    const type = this.#checker.getTypeOfSymbol(symbol);
    const constructors = type.getConstructSignatures().filter(({ declaration }) => {
      const owner = declaration && this.#checker.getTypeAtLocation(declaration.parent).symbol;
      return declaration && isPublic(declaration) && (owner === symbol || !this.#exports.has(owner!));
    });
    const items = constructors.map((signature) => {
      const declaration = signature.declaration as ts.ConstructorDeclaration;
      const item = this.#item("constructor", commentOn(declaration), [declaration]);
      return {
        ...item,
        signatures: item.signatures.map((each) => each.replace("constructor", `new ${symbol.name}`)),
        needsDescription: !declaration.parameters.every(takesOptions),
      };
    });
    return [...items, ...this.#members(type, [])];
  }

  /** Leaves out what the entry of a base says already. */
  #members(type: ts.Type, bases: ts.Type[], typeArguments?: TypeArguments): Item[] {
    const inherited = bases.flatMap((base) => base.getProperties());
    const isInherited = (property: ts.Symbol): boolean =>
      inherited.some((each) => each.name === property.name && this.#describe(each) === this.#describe(property));
    const items = type.getProperties().flatMap((property) => {
      const declarations = property.declarations?.filter(isPublic) ?? [];
      if (declarations.length === 0 || isInherited(property)) return [];
      const name = ts.getNameOfDeclaration(declarations[0])!.getText();
      const item = this.#item(name, this.#describe(property), declarations, typeArguments);
      const prefix = property.declarations!.some(ts.isSetAccessor) ? "" : "readonly ";
      return { ...item, signatures: item.signatures.map((each) => each.replace(/^get (\w+)\(\)/, `${prefix}$1`)) };
    });
    const isForTheLanguage = ({ name }: Item): number => Number(name.startsWith("[") || name === "toString");
    return items.sort((a, b) => isForTheLanguage(a) - isForTheLanguage(b));
  }

  #item(name: string, description: string, declarations: ts.Declaration[], typeArguments?: TypeArguments): Item {
    const mentions = new Set<ts.Symbol>();
    const signatures = declarations.map((each) => print(this.#checker, each, mentions, typeArguments));
    const optionTypes = declarations
      .flatMap((each) => (ts.isFunctionLike(each) ? each.parameters.filter(takesOptions) : []))
      .map((parameter) => this.#checker.getTypeAtLocation(parameter));
    // The options themselves are listed, so their types need no entries.
    const shown = [...mentions].filter((symbol) => optionTypes.length === 0 || !isOptionsName(symbol.name));
    const options = this.#options(optionTypes);
    return { name, signatures, description, ...options, mentions: this.#note(shown), needsDescription: true };
  }

  /** Every property of the types, however it got there. Of several with one name, the first with a description. */
  #options(types: ts.Type[]): Pick<Item, "options" | "nodeOptions"> {
    const properties = types
      .map((type) => this.#checker.getNonNullableType(this.#checker.getBaseConstraintOfType(type) ?? type))
      .flatMap((type) => (type.isUnion() ? type.types : [type]))
      .flatMap((type) => type.getProperties());
    const options = [];
    const nodeOptions = new Map<string, string[]>();
    for (const name of new Set(properties.map((property) => property.name))) {
      const declarations = properties.filter((each) => each.name === name).flatMap((each) => each.declarations ?? []);
      const ours = declarations.filter(isOurs);
      if (ours.length > 0) {
        options.push(this.#option(name, ours));
      } else {
        const owner = this.#checker.getTypeAtLocation(declarations[0]!.parent).symbol.name;
        nodeOptions.set(owner, [...(nodeOptions.get(owner) ?? []), name]);
      }
    }
    return { options, nodeOptions };
  }

  #option(name: string, declarations: ts.Declaration[]): Option {
    const identity = declarations.find(commentOn) ?? declarations[0]!;
    const mentions = new Set<ts.Symbol>();
    const printed = print(this.#checker, identity, mentions);
    // If any overload does without it, it is optional.
    const isOptional = declarations.some((each) => (each as ts.PropertySignature).questionToken);
    const signature = isOptional ? printed.replace(/\??:/, "?:") : printed;
    return { name, signature, description: commentOn(identity), identity, mentions: this.#note([...mentions]) };
  }

  /** Gives the names of those that are our own types, each of which gets an entry. */
  #note(mentions: ts.Symbol[]): string[] {
    const ours = mentions
      .filter((symbol) => isOurs(symbol.declarations?.[0]) && !(symbol.flags & ts.SymbolFlags.TypeParameter))
      .map((symbol) => {
        // An alias that only stands in for an export of the same name.
        const meant = this.#checker.getDeclaredTypeOfSymbol(symbol).getSymbol();
        return meant?.name === symbol.name && this.#exports.has(meant) ? meant : symbol;
      });
    for (const symbol of ours) this.#symbols.add(symbol);
    return ours.map((symbol) => symbol.name);
  }

  /** The doc comment, or else that of the member of ours that the symbol overrides or implements. */
  #describe(symbol: ts.Symbol): string {
    const declarations = symbol.declarations?.filter(isOurs) ?? [];
    const fromAncestors = (): string | undefined =>
      declarations
        .flatMap(({ parent }) => (ts.isClassLike(parent) || ts.isInterfaceDeclaration(parent) ? parent : []))
        .flatMap((owner) => owner.heritageClauses?.flatMap((clause) => clause.types) ?? [])
        .flatMap((base) => this.#checker.getTypeAtLocation(base).getProperties())
        .filter((property) => property.name === symbol.name)
        .map((property) => this.#describe(property))
        .find(Boolean);
    return declarations.map(commentOn).find(Boolean) ?? fromAncestors() ?? "";
  }
}

/** An entry for each export, and for each type that their signatures mention. */
export function readApi(entryPoints: string[]): Entry[] {
  return new Reader(entryPoints).entries();
}
