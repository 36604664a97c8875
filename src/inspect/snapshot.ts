import type { BaseLoop } from "../core/base-loop.ts";
import type { Task } from "../core/task.ts";
import { edgesOf, stateOf } from "./wait-graph.ts";

/** One task at one moment, as plain data. Other tasks are named by their place in the snapshot. */
export interface TaskRow {
  name: string;
  /** Seconds since its first step. */
  age: number;
  state: string;
  /** The user's line where it waits, in debug mode. */
  place: string | undefined;
  awaits: number[];
  blockedBy: number[];
}

export function snapshot(loops: Iterable<BaseLoop>): TaskRow[] {
  const tasks = [...loops].flatMap((loop) => [...loop.tasks]);
  const places = new Map(tasks.map((task, index) => [task, index]));
  const placesOf = (others: Task<unknown>[]): number[] => others.flatMap((other) => places.get(other) ?? []);
  return tasks.map((task) => {
    const { awaits, blockedBy } = edgesOf(task);
    return {
      name: task.getName(),
      age: task.startedAt === undefined ? 0 : task.loop.time() - task.startedAt,
      state: stateOf(task),
      place: task.getStack({ limit: 1 })[0],
      awaits: placesOf(awaits),
      blockedBy: placesOf(blockedBy),
    };
  });
}
