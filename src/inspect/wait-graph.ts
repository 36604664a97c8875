/** Who waits for whom. */
import type { Future } from "../core/future.ts";
import { currentTask, Task } from "../core/task.ts";
import { Waiter } from "../sync/wait-queue.ts";

function tasksBehind(futures: Iterable<Future<unknown>>): Task<unknown>[] {
  return [...futures].flatMap((future) => {
    if (future.done()) return [];
    if (future instanceof Task) return [future];
    return tasksBehind([...future.dependencies()].filter((inner) => inner !== future));
  });
}

export interface Edges {
  /** The tasks whose end it waits for. */
  awaits: Task<unknown>[];
  /** The tasks that hold a lock that it waits for. */
  blockedBy: Task<unknown>[];
}

export function edgesOf(task: Task<unknown>): Edges {
  const [awaits, blockedBy] = [new Set<Task<unknown>>(), new Set<Task<unknown>>()];
  for (const { blocker, woken } of task.waits()) {
    if (woken) continue;
    for (const other of tasksBehind(blocker!.dependencies?.() ?? []))
      (blocker instanceof Waiter ? blockedBy : awaits).add(other);
  }
  return { awaits: [...awaits], blockedBy: [...blockedBy] };
}

const MOST_WAITS_NAMED = 3;

/** What the task is doing, in words. */
export function stateOf(task: Task<unknown>): string {
  if (task.done()) return "is done";
  if (task === currentTask()) return "is running";
  const waits = task.waits();
  const cancelled = task.cancelling() > 0 ? "is being cancelled and " : "";
  if (task.startedAt === undefined || (waits.length > 0 && waits.every((strand) => strand.woken)))
    return `${cancelled}is ready to run`;
  const named = waits.slice(0, MOST_WAITS_NAMED).map((strand) => strand.blocker!.describe());
  if (waits.length > named.length) named.push(`${waits.length - named.length} more`);
  return `${cancelled}waits for ${named.join("; ") || "a foreign promise"}`;
}
