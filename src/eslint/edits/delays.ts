/** Writes an amount of milliseconds as a Duration. */
import type { SourceCode } from "eslint";
import { type Node, unwrap } from "../analysis/syntax.ts";
import { quoted } from "./text.ts";

/** The value of a number, or of a product of numbers, as it is written. */
export function writtenNumber(expression: Node): number | undefined {
  const node = unwrap(expression);
  if (node.type === "Literal") return typeof node.value === "number" ? node.value : undefined;
  if (node.type !== "BinaryExpression" || node.operator !== "*") return undefined;
  const [left, right] = [writtenNumber(node.left), writtenNumber(node.right)];
  return left === undefined || right === undefined ? undefined : left * right;
}

export function shortestDuration(milliseconds: number): string {
  if (milliseconds === 0 || milliseconds % 1000 !== 0) return `${milliseconds}ms`;
  return milliseconds % 60_000 === 0 ? `${milliseconds / 60_000}min` : `${milliseconds / 1000}s`;
}

/** A constant is left as it is, since other code may need it in milliseconds. */
export function asMilliseconds(source: SourceCode, amount: Node): string {
  const value = writtenNumber(amount);
  return value === undefined ? `\`\${${source.getText(amount)}}ms\`` : quoted(source, shortestDuration(value));
}
