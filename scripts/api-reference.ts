/**
 * Writes docs/api.md from the built declarations; with --check, fails if that would change it.
 * TypeDoc's Markdown for the same API is over ten times as long, with a heading for every parameter list.
 */
import { readFileSync, writeFileSync } from "node:fs";
import ts from "typescript";

const PAGE = "docs/api.md";
const ENTRY_POINTS = ["index", "testing/index", "inspect/index"].map((name) => `dist/types/${name}.d.ts`);
const SECTIONS = {
  runtime: "Running",
  core: "Futures, tasks and errors",
  tasks: "Waiting",
  sync: "Synchronising",
  io: "Input and output",
  threads: "Threads",
  testing: "asyncio-ts/testing",
  inspect: "asyncio-ts/inspect",
};

const program = ts.createProgram(ENTRY_POINTS, { module: ts.ModuleKind.NodeNext, types: ["node"] });
const checker = program.getTypeChecker();

const resolve = (symbol: ts.Symbol): ts.Symbol =>
  symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
const folderOf = (node: ts.Node): string | undefined =>
  /(?:^|\/)dist\/types\/(\w+)\//.exec(node.getSourceFile().fileName)?.[1];

const exported = new Set(
  ENTRY_POINTS.flatMap((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!),
  ).map(resolve),
);
/** Types that signatures mention but that cannot be imported. It grows while it is read. */
const helpers = new Set<ts.Symbol>();

function noteMentions(node: ts.Node): void {
  const found = ts.isTypeReferenceNode(node) ? checker.getSymbolAtLocation(node.typeName) : undefined;
  const symbol = found && resolve(found);
  const declaration = symbol?.declarations?.[0];
  if (declaration && folderOf(declaration) && !ts.isTypeParameterDeclaration(declaration) && !exported.has(symbol))
    helpers.add(symbol);
  ts.forEachChild(node, noteMentions);
}

/** The declaration on one line, less the `| null` that every optional value also accepts. */
function signature(node: ts.Node): string {
  noteMentions(node);
  const text = node
    .getText()
    .replace(/\/\*[^]*?\*\//g, "")
    .replace(/\s+/g, " ");
  return text.replace(/^(export )?(declare )?(abstract )?|;$| \| null(?=[,;)]|$)/g, "").replace(/; \}/g, " }");
}

function comment(node: ts.Node): string {
  const doc = ts.getJSDocCommentsAndTags(node).findLast(ts.isJSDoc);
  return (ts.getTextOfJSDocComment(doc?.comment) ?? "")
    .replace(/\s+/g, " ")
    .replace("If cancelled:", "**If cancelled:**");
}

function members(symbol: ts.Symbol, declaration: ts.ClassDeclaration | ts.InterfaceDeclaration): string[] {
  const own = declaration.members.filter(
    (member) => ts.isConstructorDeclaration(member) || ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Static,
  );
  const type = checker.getDeclaredTypeOfSymbol(symbol);
  const rest = type.getProperties().flatMap((property) => property.declarations ?? []);
  const shown = rest.filter((member) => {
    const owner = checker.getTypeAtLocation(member.parent).symbol;
    const hidden =
      ts.getCombinedModifierFlags(member) & ts.ModifierFlags.NonPublicAccessibilityModifier ||
      /^(#|(get|readonly) \[)/.test(member.getText());
    return folderOf(member) && !hidden && !ts.isSetAccessor(member) && (owner === symbol || !exported.has(owner));
  });
  const inherited = (member: ts.Declaration): string => {
    const name = ts.getNameOfDeclaration(member)?.getText() ?? "";
    const original = type.getBaseTypes()?.[0]?.getProperty(name)?.declarations?.[0];
    return original !== undefined && folderOf(original) ? comment(original) : "";
  };
  return [...own, ...shown].map((member) =>
    [`- \`${signature(member)}\``, comment(member) || inherited(member)].filter(Boolean).join(": "),
  );
}

function entry(symbol: ts.Symbol): string {
  const declarations = symbol.declarations!;
  const first = declarations[0]!;
  const parts = [`### ${symbol.name}`, comment(first)];
  if (ts.isClassDeclaration(first) || ts.isInterfaceDeclaration(first)) {
    const bases = (checker.getDeclaredTypeOfSymbol(symbol).getBaseTypes() ?? []).filter(
      ({ symbol: base }) => base && (exported.has(base) || !folderOf(base.declarations![0]!)),
    );
    if (bases.length > 0) parts.push(`Extends ${bases.map((base) => `\`${checker.typeToString(base)}\``).join(", ")}.`);
    parts.push(members(symbol, first).join("\n"));
  } else {
    parts.splice(1, 0, ["```typescript", ...declarations.map(signature), "```"].join("\n"));
  }
  return parts.filter(Boolean).join("\n\n");
}

function sectionOf(symbol: ts.Symbol): string {
  const folder = folderOf(symbol.declarations![0]!)!;
  return folder === "drivers" ? "io" : symbol.name === "toThread" ? "threads" : folder;
}

const sections = Object.entries(SECTIONS).map(([folder, title]) =>
  [`## ${title}`, ...[...exported].filter((symbol) => sectionOf(symbol) === folder).map(entry)].join("\n\n"),
);
const helperEntries: string[] = [];
for (const symbol of helpers) helperEntries.push(entry(symbol));
const text = [
  "# API reference",
  "Generated from the doc comments by `npm run docs`. Wherever a value is optional, `null` is accepted too.",
  ...sections,
  "## Options and helper types",
  "These appear in signatures, and are not exported.",
  ...helperEntries.sort(),
].join("\n\n");

if (!process.argv.includes("--check")) writeFileSync(PAGE, `${text}\n`);
else if (readFileSync(PAGE, "utf8") !== `${text}\n`) throw new Error(`${PAGE} is out of date: run npm run docs`);
