import { CallSite } from "../core/call-site.ts";
import { escapeControls, RuntimeError } from "../core/errors.ts";
import { currentTask, type Task } from "../core/task.ts";
import { edgesOf, stateOf } from "./wait-graph.ts";

export interface CallGraph {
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
  const waiters = new Map<Task<unknown>, Task<unknown>[]>();
  for (const waiter of subject.loop.tasks) {
    for (const awaited of edgesOf(waiter).awaits) {
      if (!waiters.has(awaited)) waiters.set(awaited, []);
      waiters.get(awaited)!.push(waiter);
    }
  }
  const nodes = new Map<Task<unknown>, CallGraph>();
  const add = (each: Task<unknown>): CallGraph => {
    const callStack = each === currentTask() ? new CallSite().frames() : each.getStack();
    return nodes.set(each, { task: each, state: stateOf(each), callStack, awaitedBy: [] }).get(each)!;
  };
  const root = add(subject);
  for (const node of nodes.values()) {
    for (const waiter of waiters.get(node.task) ?? []) if (!nodes.has(waiter)) node.awaitedBy.push(add(waiter));
  }
  return root;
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
