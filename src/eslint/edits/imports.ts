/** Gives a suggestion the name of an export, importing it in the way that the file imports the rest. */
import type { SourceCode } from "eslint";
import { usesOfGlobal, variableNamed } from "../analysis/bindings.ts";
import { isTypeOnly, libraryLoads, PACKAGE, specifierOf } from "../analysis/modules.ts";
import { pathOf } from "../analysis/paths.ts";
import { contains, field, type Node, parentOf } from "../analysis/syntax.ts";
import { after, before, type Edit, newLineAt, quoted } from "./text.ts";

export interface Import {
  /** How to say the export, once the edits are made. */
  name: string;
  edits: Edit[];
}

/** The statement, or the one declarator, that `load` is the whole value of. */
function holderOf(load: Node): Node | undefined {
  if (load.type !== "CallExpression" && load.type !== "ImportExpression") return load;
  const parent = parentOf(load);
  const holder = parent.type === "AwaitExpression" ? parentOf(parent) : parent;
  return holder.type === "VariableDeclarator" ? holder : undefined;
}

const statementOf = (holder: Node): Node => (holder.type === "VariableDeclarator" ? parentOf(holder) : holder);

function existingName(source: SourceCode, holders: Node[], wanted: string, at: Node): string | undefined {
  const names = holders
    .flatMap((holder) => source.getDeclaredVariables(holder))
    .filter((variable) => variableNamed(source, variable.name, at) === variable)
    .flatMap(({ identifiers }) => identifiers.filter((each) => !isTypeOnly(parentOf(each))));
  const direct = names.find((each) => pathOf(source, each) === wanted);
  const namespace = names.find((each) => pathOf(source, each) === `<${PACKAGE}>`);
  return direct?.name ?? (namespace && `${namespace.name}.${wanted}`);
}

/** The names in the braces of an import or of a destructuring. */
function listedNames(holder: Node): Node[] {
  if (holder.type === "ImportDeclaration") return holder.specifiers.filter(({ type }) => type === "ImportSpecifier");
  return field<Node[]>(field(holder, "id"), "properties") ?? [];
}

function addToList(source: SourceCode, names: Node[], item: string): Edit {
  const next = names.find((each) => source.getText(each).localeCompare(item, "en") > 0 || each.type === "RestElement");
  const neighbour = next ?? names.at(-1)!;
  const beginsLine = source.getTokenBefore(neighbour)!.loc.end.line < neighbour.loc!.start.line;
  const gap = beginsLine ? newLineAt(source, neighbour) : " ";
  if (next !== undefined) return before(next, `${item},${gap}`);
  return after(neighbour, `,${gap}${item}`);
}

function newStatement(source: SourceCode, load: Node, item: string): string {
  const specifier = quoted(source, PACKAGE);
  if (!load.type.endsWith("Expression")) return `import { ${item} } from ${specifier};`;
  return `const { ${item} } = ${load.type === "ImportExpression" ? "await import" : "require"}(${specifier});`;
}

/** `hidesGlobal` lets the import take over the uses of a global of the same name. */
export function importFor(source: SourceCode, wanted: string, at: Node, hidesGlobal = false): Import | undefined {
  const visible = libraryLoads(source).flatMap((load) => {
    const holder = holderOf(load);
    const block = holder && parentOf(statementOf(holder));
    const isPlain = block?.type === "Program" || block?.type === "BlockStatement";
    return holder !== undefined && isPlain && (block.type === "Program" || contains(block, at)) ? { load, holder } : [];
  });
  const existing = existingName(
    source,
    visible.map(({ holder }) => holder),
    wanted,
    at,
  );
  if (existing !== undefined) return { name: existing, edits: [] };

  const isUsedAsGlobal = usesOfGlobal(source, wanted).length > 0;
  const isTaken = variableNamed(source, wanted, at) !== undefined || (isUsedAsGlobal && !hidesGlobal);
  const name = isTaken ? `asyncio${wanted[0]!.toUpperCase()}${wanted.slice(1)}` : wanted;
  const main = visible.find(
    ({ load, holder }) => specifierOf(source, load) === PACKAGE && listedNames(holder).length > 0,
  );
  const chosen = main ?? visible[0];
  if (chosen === undefined || variableNamed(source, name, at) !== undefined) return undefined;

  const { load, holder } = chosen;
  const item = isTaken ? `${wanted}${holder === load ? " as" : ":"} ${name}` : name;
  if (main !== undefined) return { name, edits: [addToList(source, listedNames(holder), item)] };
  const statement = statementOf(holder);
  return { name, edits: [before(statement, newStatement(source, load, item) + newLineAt(source, statement))] };
}
