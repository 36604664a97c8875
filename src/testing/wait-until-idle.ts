import { setImmediate } from "../base/real-timers.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { Latch } from "../core/latch.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { VirtualClock } from "./virtual-clock.ts";

function* untilIdle(): Steps<void> {
  const { loop } = currentStrand().scope;
  const { clock } = loop.scheduler;
  const idle = new Latch(() => "the other tasks to be idle");
  // Node does not say when its own queues are empty, so this checks again after each of its polls.
  const look = (): unknown => (loop.scheduler.idle || !loop.facade.isRunning() ? idle.open() : setImmediate(look));
  if (clock instanceof VirtualClock) clock.waitForIdle(idle);
  else setImmediate(look);
  yield* idle;
}

/**
 * Waits until every other task waits. In a simulation it waits for real work too, and the clock does not move.
 *
 * If cancelled: only this wait ends.
 */
export function waitUntilIdle(): Coroutine<void> {
  return fromSteps(untilIdle());
}
