import { field, type FunctionNode, type Node, wrapped } from "../analysis/syntax.ts";
import { before, type Edit } from "./text.ts";

/** Makes `callback` an async function that awaits `result`. A declared return type would then be wrong. */
export function asyncEdits(callback: FunctionNode, result: Node): Edit[] | undefined {
  if (field(callback, "returnType") !== undefined) return undefined;
  return [before(callback, "async "), before(wrapped(result), "await ")];
}
