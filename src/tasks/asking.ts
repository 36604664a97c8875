/** Questions about the running code's scope. Neither can make a cancellation later, or lose it. */
import { nearestDeadline, secondsLeft } from "../core/cancellation/deadline.ts";
import { inheritedScope } from "../core/current.ts";

/**
 * Seconds until the nearest deadline that can cancel this code, and 0 once that has passed. A parent task's deadline
 * counts if the parent would pass its cancellation on, as a task group, `gather` and a plain `await` do. With no such
 * deadline it gives `Infinity`, as in `uncancellable`, `shield` and `detached`.
 */
export function timeRemaining(): number {
  return secondsLeft(inheritedScope()?.nearestOpen());
}

/**
 * Whether this code's task, timeout or group has been cancelled, whether or not the error was caught, and not
 * `uncancel`led. It is for loops that compute: it looks at the clock, so it sees a deadline pass though they never wait.
 */
export function isCancelled(): boolean {
  const scope = inheritedScope()?.nearestOpen();
  if (scope === undefined) return false;
  if (scope.cancelling() > 0) return true;
  const nearest = nearestDeadline(scope);
  if (nearest === undefined || nearest.deadline() >= scope.loop.scheduler.clock.now()) return false;
  // Otherwise a loop that stops here would have its partial result taken for a whole one.
  nearest.expireIfDue();
  // A group passes it on in a later turn, to the tasks that were running at the deadline.
  const { task } = scope;
  const onItsWay = task !== nearest.task && task?.scope.cancellation === undefined;
  return scope.cancelling() > 0 || (onItsWay && task!.startedAt! <= nearest.deadline());
}
