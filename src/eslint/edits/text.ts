/** Edits as plain data, written in the file's own style. */
import type { Rule, SourceCode } from "eslint";
import { libraryLoads } from "../analysis/modules.ts";
import type { Node } from "../analysis/syntax.ts";

export type Edit = Rule.Fix;

/** A node or a token. */
interface Ranged {
  range?: [number, number] | undefined;
}

export const before = ({ range }: Ranged, text: string): Edit => ({ range: [range![0], range![0]], text });
export const after = ({ range }: Ranged, text: string): Edit => ({ range: [range![1], range![1]], text });
export const replace = ({ range }: Ranged, text: string): Edit => ({ range: range!, text });

/** A line break, and the indentation of the line on which `node` begins. */
export function newLineAt(source: SourceCode, node: Pick<Node, "loc">): string {
  return (source.text.includes("\r\n") ? "\r\n" : "\n") + /^\s*/.exec(source.lines[node.loc!.start.line - 1]!)![0];
}

export function quoted(source: SourceCode, text: string): string {
  const quote = source.getText(libraryLoads(source)[0]).includes("'") ? "'" : '"';
  return quote + text + quote;
}

/** A name that `code` does not use. */
export function unusedName(source: SourceCode, wanted: string, code: Node): string {
  const tokens = source.getTokens(code);
  const used = new Set(tokens.filter((_, index) => tokens[index - 1]?.value !== ".").map(({ value }) => value));
  let name = wanted;
  for (let count = 2; used.has(name); count++) name = wanted + count;
  return name;
}
