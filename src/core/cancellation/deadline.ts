/** The deadline that applies to a scope: its own, those around it, and those of whoever would pass a cancellation on. */
import type { Canceller } from "../future.ts";
import type { Scope } from "../scope.ts";

/** The group that is making a task just now. A task that starts eagerly runs before anything waits for it. */
export const spawning: { scope: Scope | undefined; work: unknown } = { scope: undefined, work: undefined };

/**
 * The scope with the nearest deadline that can cancel code in `scope`. Tasks are linked to their parents by what waits
 * for them just now, so the links are followed on each call and nothing is stored.
 */
export function nearestDeadline(scope: Scope): Scope | undefined {
  let nearest: Scope | undefined;
  // Tasks can await each other in a circle. A Set's iterator also visits what is added on the way.
  const reached = new Set<Canceller>([scope]);
  for (const each of reached) {
    if (!("holder" in each)) {
      for (const watcher of each.watchers()) {
        const canceller = watcher.canceller?.();
        if (canceller !== undefined) reached.add(canceller);
      }
    } else if (each.cancellable) {
      if (each.deadline() < (nearest?.deadline() ?? Infinity)) nearest = each;
      if (each.holder !== undefined) reached.add(each.holder);
      else if (each.task?.scope === each) reached.add(each.task);
      if (spawning.scope !== undefined && each.task?.scope === each && each.task.getCoro() === spawning.work)
        reached.add(spawning.scope);
    }
  }
  return nearest;
}

/** Seconds until that deadline. */
export function secondsLeft(scope: Scope | undefined): number {
  const nearest = scope && nearestDeadline(scope);
  return nearest === undefined ? Infinity : Math.max(nearest.deadline() - nearest.loop.facade.time(), 0);
}
