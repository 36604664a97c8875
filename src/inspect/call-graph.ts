import { CallSite } from "../core/reports/call-site.ts";
import { escapeControls, RuntimeError } from "../base/errors.ts";
import { currentTask, type Task } from "../core/task.ts";
import { nextTasks, reversed } from "./graph-search.ts";
import { stateOf, waitGraphOf } from "./wait-graph.ts";

/** What `captureCallGraph` gives. */
export interface CallGraph {
  /** The task that this part of the graph is about. */
  readonly task: Task<unknown>;
  /** What it is doing, in words. */
  readonly state: string;
  /** The user's frames, innermost first. A task that is waiting has them only in debug mode. */
  readonly callStack: string[];
  /** The tasks that wait for this one. Each task appears once in a graph. */
  readonly awaitedBy: CallGraph[];
}

/** A task, by default the running one, and the chain of tasks that wait for it. */
export function captureCallGraph(task?: Task<unknown> | null): CallGraph {
  const subject = task ?? currentTask();
  if (subject === undefined) throw new RuntimeError("no task is running here: pass the task to inspect");
  const tasks = [...new Set([subject, ...subject.loop.tasks])];
  const waiters = reversed(waitGraphOf(tasks).awaits);
  const seen = new Set<number>();
  const graphs = new Map([[0, leafFor(subject)]]);
  for (const [node, { awaitedBy }] of graphs) {
    for (const waiter of nextTasks(waiters, tasks.length, node, seen).sort((a, b) => a - b)) {
      const graph = leafFor(tasks[waiter]!);
      graphs.set(waiter, graph);
      awaitedBy.push(graph);
    }
  }
  return graphs.get(0)!;
}

function leafFor(task: Task<unknown>): CallGraph {
  const callStack = task === currentTask() ? new CallSite().frames() : task.getStack();
  return { task, state: stateOf(task), callStack, awaitedBy: [] };
}

/** `captureCallGraph` as text. */
export function formatCallGraph(task?: Task<unknown> | null): string {
  const lines: string[] = [];
  for (const stack = [{ node: captureCallGraph(task), depth: 0 }]; stack.length > 0;) {
    const { node, depth } = stack.pop()!;
    const indent = "  ".repeat(Math.min(depth, 60));
    lines.push(
      `${indent}${depth > 0 ? "awaited by " : ""}${node.task.getName()}${depth > 0 ? ", which" : ""} ${node.state}`,
    );
    for (const frame of node.callStack) lines.push(`${indent}    at ${frame}`);
    for (const waiter of node.awaitedBy.toReversed()) stack.push({ node: waiter, depth: depth + 1 });
  }
  return lines.map(escapeControls).join("\n");
}
