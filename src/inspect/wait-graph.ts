/** Who waits for whom. */
import type { Future } from "../core/future.ts";
import { currentTask, Task } from "../core/task.ts";
import { Waiter } from "../sync/wait-queue.ts";

/**
 * Nodes are numbers: first the tasks, then the junctions. A junction is a set of futures that is waited for as one,
 * such as a `gather`. It is listed once however many tasks share it, which keeps the graph linear in tasks and waits.
 */
export interface WaitGraph {
  /** For each node, the nodes whose end it waits for. */
  awaits: number[][];
  /** For each task, the tasks that hold a lock that it waits for. */
  blockedBy: number[][];
}

export function waitGraphOf(tasks: Task<unknown>[]): WaitGraph {
  const nodes = new Map<object, number>(tasks.map((task, node) => [task, node]));
  const junctions: Iterable<Future<unknown>>[] = [];
  // Known by identity: every shield of one gather gives the same list.
  const junctionOf = (futures: Iterable<Future<unknown>>): number => {
    if (!nodes.has(futures)) nodes.set(futures, tasks.length + junctions.push(futures) - 1);
    return nodes.get(futures)!;
  };
  const nodesOf = (futures: Iterable<Future<unknown>>): number[] =>
    [...futures].flatMap((future) => {
      if (future.done()) return [];
      if (!(future instanceof Task) && !nodes.has(future)) nodes.set(future, junctionOf(future.dependencies()));
      return nodes.get(future) ?? [];
    });

  const graph: WaitGraph = { awaits: [], blockedBy: [] };
  for (const task of tasks) {
    const [awaits, blockedBy]: [number[], number[]] = [[], []];
    for (const { blocker, woken } of task.waits()) {
      const futures = woken ? undefined : blocker!.dependencies?.();
      if (futures === undefined) continue;
      if (blocker instanceof Waiter) blockedBy.push(...nodesOf(futures));
      else awaits.push(junctionOf(futures));
    }
    graph.awaits.push(awaits);
    graph.blockedBy.push(blockedBy);
  }
  for (const futures of junctions) graph.awaits.push(nodesOf(futures)); // The list grows as it is read.
  return graph;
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
  return `${cancelled}waits for ${named.join("; ") || task.describeForeignWait()}`;
}
