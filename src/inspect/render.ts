/** Snapshots as text. Everything that came from the program is escaped here. */
import { formatSeconds } from "../core/duration.ts";
import { escapeControls } from "../core/errors.ts";
import type { TaskRow } from "./snapshot.ts";

/** Deeper levels are indented no further, so that a long chain of tasks takes linear space. */
const DEEPEST_INDENT = 120;

/** The rows that lie on a cycle: strongly connected components, by two searches that use no call stack. */
function rowsOnCycles(rows: TaskRow[]): Set<number> {
  const forward = rows.map((row) => [...row.awaits, ...row.blockedBy]);
  const backward = rows.map((): number[] => []);
  forward.forEach((targets, from) => targets.forEach((to) => backward[to]!.push(from)));
  const search = (edges: number[][], start: number, seen: Set<number>): number[] => {
    const finished: number[] = [];
    const path = seen.has(start) ? [] : [{ row: start, edge: 0 }];
    for (seen.add(start); path.length > 0;) {
      const top = path.at(-1)!;
      const next = edges[top.row]![top.edge++];
      if (next === undefined) finished.push(path.pop()!.row);
      else if (!seen.has(next) && seen.add(next)) path.push({ row: next, edge: 0 });
    }
    return finished;
  };
  const [seenForward, seenBackward] = [new Set<number>(), new Set<number>()];
  const order = rows.flatMap((_, row) => search(forward, row, seenForward)).reverse();
  const components = order.map((row) => search(backward, row, seenBackward));
  return new Set(
    components.filter((members) => members.some((row) => members.length > 1 || forward[row]!.includes(row))).flat(),
  );
}

function describe(row: TaskRow, onCycle: boolean): string {
  return escapeControls(`${row.state}${row.place ? ` at ${row.place}` : ""}${onCycle ? " [cycle]" : ""}`);
}

/** Each task stands under the first task that waits for its end. */
export function renderTree(rows: TaskRow[]): string {
  const cycles = rowsOnCycles(rows);
  const awaited = new Set(rows.flatMap((row) => row.awaits));
  const placed = new Set<number>();
  const lines: string[] = [];
  const all = [...rows.keys()];
  for (const root of [...all.filter((index) => !awaited.has(index)), ...all]) {
    const stack = placed.has(root) ? [] : [{ index: root, lead: "", indent: "" }];
    for (placed.add(root); stack.length > 0;) {
      const { index, lead, indent } = stack.pop()!;
      const row = rows[index]!;
      lines.push(`${lead}${escapeControls(row.name)} (${formatSeconds(row.age)}) ${describe(row, cycles.has(index))}`);
      const children = row.awaits.filter((child) => !placed.has(child) && placed.add(child));
      children.reverse().forEach((child, fromLast) => {
        const deeper = indent.length < DEEPEST_INDENT ? indent + (fromLast === 0 ? "   " : "│  ") : indent;
        stack.push({ index: child, lead: indent + (fromLast === 0 ? "└─ " : "├─ "), indent: deeper });
      });
    }
  }
  return lines.join("\n") || "(no tasks)";
}

export function renderTable(rows: TaskRow[]): string {
  const cycles = rowsOnCycles(rows);
  const cells = rows.map(
    (row, index) => [escapeControls(row.name), formatSeconds(row.age), describe(row, cycles.has(index))] as const,
  );
  const width = Math.min(
    cells.reduce((widest, [name]) => Math.max(widest, name.length), 4),
    40,
  );
  return [["TASK", "AGE", "STATE"] as const, ...cells]
    .map(([name, age, state]) => `${name.padEnd(width)}  ${age.padStart(8)}  ${state}`)
    .join("\n");
}
