import type { BaseLoop } from "../core/base-loop.ts";
import type { Task } from "../core/task.ts";
import { stateOf, type WaitGraph, waitGraphOf } from "./wait-graph.ts";

/** One task at one moment, as plain data. */
export interface TaskRow {
  name: string;
  /** Seconds since its first step. */
  age: number;
  state: string;
  /** The user's line where it waits, in debug mode. */
  place: string | undefined;
}

/** The graph's first nodes are these tasks, in this order. */
export interface Snapshot extends WaitGraph {
  tasks: TaskRow[];
}

export function snapshot(loops: Iterable<BaseLoop>): Snapshot {
  const tasks = [...loops].flatMap((loop) => [...loop.tasks]);
  return { tasks: tasks.map(rowOf), ...waitGraphOf(tasks) };
}

function rowOf(task: Task<unknown>): TaskRow {
  return {
    name: task.getName(),
    age: task.startedAt === undefined ? 0 : task.loop.time() - task.startedAt,
    state: stateOf(task),
    place: task.getStack({ limit: 1 })[0],
  };
}
