/** Makes a handler begin by rethrowing a cancellation. */
import type { SourceCode } from "eslint";
import type * as ES from "estree";
import type { FunctionNode } from "../analysis/syntax.ts";
import { importFor } from "./imports.ts";
import { after, before, type Edit, newLineAt, unusedName } from "./text.ts";

type Handler = ES.CatchClause | FunctionNode;

function addParameter(source: SourceCode, handler: Handler, name: string): Edit {
  if (handler.type === "CatchClause") return after(source.getFirstToken(handler)!, ` (${name})`);
  return after(source.getFirstToken(handler, { filter: ({ value }) => value === "(" })!, name);
}

function prepend(source: SourceCode, handler: Handler, statement: string): Edit[] {
  const { body } = handler;
  if (body.type !== "BlockStatement") {
    // From the arrow, since the body may be in parentheses. A `return` must have its value on the same line.
    const arrow = source.getTokenBefore(body, { filter: ({ value }) => value === "=>" })!;
    return [before(source.getTokenAfter(arrow)!, `{ ${statement} return `), after(handler, "; }")];
  }
  const open = source.getFirstToken(body)!;
  const next = source.getTokenAfter(open, { includeComments: true })!;
  if (next.value === "}" || next.loc!.start.line === open.loc.start.line)
    return [after(open, ` ${statement}${next.range![0] === open.range[1] ? " " : ""}`)];
  return [before(next, statement + newLineAt(source, next))];
}

export function rethrowIn(source: SourceCode, handler: Handler): Edit[] | undefined {
  const parameter = handler.type === "CatchClause" ? handler.param : handler.params[0];
  const test = importFor(source, "isCancellation", handler.body);
  if (test === undefined || (parameter && parameter.type !== "Identifier")) return undefined;
  const name = parameter?.name ?? unusedName(source, "error", handler.body);
  return [
    ...test.edits,
    ...(parameter ? [] : [addParameter(source, handler, name)]),
    ...prepend(source, handler, `if (${test.name}(${name})) throw ${name};`),
  ];
}
