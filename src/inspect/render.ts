/** Snapshots as text. Everything that came from the program is escaped here. */
import { formatSeconds } from "../base/duration.ts";
import { escapeControls } from "../base/errors.ts";
import { nextTasks, nodesOnCycles } from "./graph-search.ts";
import type { Snapshot, TaskRow } from "./snapshot.ts";

/** Deeper levels are indented no further, so that a long chain of tasks takes linear space. */
const DEEPEST_INDENT = 120;

function tasksOnCycles({ awaits, blockedBy }: Snapshot): Set<number> {
  return nodesOnCycles(awaits.map((targets, node) => targets.concat(blockedBy[node] ?? [])));
}

function describe(row: TaskRow, onCycle: boolean): string {
  return escapeControls(`${row.state}${row.place ? ` at ${row.place}` : ""}${onCycle ? " [cycle]" : ""}`);
}

/** Each task stands under the first task that waits for its end. */
export function renderTree(snapshot: Snapshot): string {
  const rows = snapshot.tasks;
  const cycles = tasksOnCycles(snapshot);
  const awaited = new Set(snapshot.awaits.flat());
  const placed = new Set<number>();
  const lines: string[] = [];
  const all = [...rows.keys()];
  for (const root of [...all.filter((index) => !awaited.has(index)), ...all]) {
    const stack = placed.has(root) ? [] : [{ index: root, lead: "", indent: "" }];
    for (placed.add(root); stack.length > 0;) {
      const { index, lead, indent } = stack.pop()!;
      const row = rows[index]!;
      lines.push(`${lead}${escapeControls(row.name)} (${formatSeconds(row.age)}) ${describe(row, cycles.has(index))}`);
      const children = nextTasks(snapshot.awaits, rows.length, index, placed);
      children.reverse().forEach((child, fromLast) => {
        const deeper = indent.length < DEEPEST_INDENT ? indent + (fromLast === 0 ? "   " : "│  ") : indent;
        stack.push({ index: child, lead: indent + (fromLast === 0 ? "└─ " : "├─ "), indent: deeper });
      });
    }
  }
  return lines.join("\n") || "(no tasks)";
}

export function renderTable(snapshot: Snapshot): string {
  const rows = snapshot.tasks;
  const cycles = tasksOnCycles(snapshot);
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
