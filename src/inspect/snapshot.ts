import { WaitLocation } from "../core/reports/wait-location.ts";
import type { Task } from "../core/task.ts";
import { stateOf, type WaitGraph, waitGraphOf } from "./wait-graph.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** One task at one moment, as plain data. */
export interface TaskRow {
  name: string;
  /** Seconds since its first step. */
  age: number;
  state: string;
  /** The user's line where it waits, if that is known. */
  place: string | undefined;
}

/** The graph's first nodes are these tasks, in this order. */
export interface Snapshot extends WaitGraph {
  tasks: TaskRow[];
}

function tasksOf(loops: Iterable<LoopCore>): Task<unknown>[] {
  return [...loops].flatMap((loop) => [...loop.tasks]);
}

/** It has places only in debug mode. */
export function snapshot(loops: Iterable<LoopCore>): Snapshot {
  const tasks = tasksOf(loops);
  return { tasks: tasks.map(rowOf), ...waitGraphOf(tasks) };
}

/** As `snapshot`, with the place of each task that is at a library wait. Finding those takes a microtask. */
export async function snapshotWithPlaces(loops: Iterable<LoopCore>): Promise<Snapshot> {
  const taken = snapshot(loops);
  const places = tasksOf(loops).map((task) => new WaitLocation(task.scope));
  await Promise.resolve();
  taken.tasks.forEach((row, index) => (row.place ??= places[index]!.frames(true)[0]));
  return taken;
}

function rowOf(task: Task<unknown>): TaskRow {
  return {
    name: task.getName(),
    age: task.startedAt === undefined ? 0 : task.loop.facade.time() - task.startedAt,
    state: stateOf(task),
    place: task.getStack({ limit: 1 })[0],
  };
}
