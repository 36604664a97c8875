/** Reasoning about who waits for whom. */
import type { Wait } from "./monitor.ts";

/** PostgreSQL's table of conflicts: a row and a column for each of `MODES`. */
const MODES = "AccessShare RowShare RowExclusive ShareUpdateExclusive Share ShareRowExclusive Exclusive AccessExclusive"
  .split(" ")
  .map((mode) => `${mode}Lock`);
const CONFLICTS = [".......x", "......xx", "....xxxx", "...xxxxx", "..xx.xxx", "..xxxxxx", ".xxxxxxx", "xxxxxxxx"];

export function conflict(mode: string, other: string): boolean {
  return CONFLICTS[MODES.indexOf(mode)]?.[MODES.indexOf(other)] === "x";
}

/** A shortest way from `start` back to itself, beginning with it. */
export function cycleThrough<T>(start: T, next: (from: T) => readonly T[]): T[] | undefined {
  const paths = new Map([[start, [start]]]);
  for (const [from, path] of paths) {
    for (const to of next(from)) {
      if (to === start) return path;
      if (!paths.has(to)) paths.set(to, [...path, to]);
    }
  }
  return undefined;
}

/** Whether one release may let both go on at once, in an order that only the operating system decides. */
export function mayWakeTogether([pid, wait]: [number, Wait], [otherPid, other]: [number, Wait]): boolean {
  // The queue for a row is not kept once the row has been updated: all who stood in it race for the new version.
  const queuesBehind = (one: Wait, ahead: number): boolean =>
    one.lock.startsWith("tuple") && one.blockers.includes(ahead);
  if (queuesBehind(wait, otherPid) || queuesBehind(other, pid)) return true;
  // Any other queue is first in, first out, for those that exclude each other.
  if (wait.lock === other.lock && conflict(wait.mode, other.mode)) return false;
  return wait.blockers.some((blocker) => other.blockers.includes(blocker));
}

/** Whether a session has gone on waiting, though those ahead of it may have changed. */
export function isSameWait(before: Wait, after: Wait): boolean {
  if (before.lock !== "" && after.lock !== "") return before.lock === after.lock;
  return before.blockers.some((blocker) => after.blockers.includes(blocker));
}
