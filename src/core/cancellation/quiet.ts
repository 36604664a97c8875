/** Runs steps one at a time, each when nothing else is under way, so that whatever moves next was moved by that step. */
import { afterMicrotasks } from "../../scheduler/clock.ts";
import { Deque } from "../../base/deque.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";

/** Node's streams pass an error on through a few ticks, each with its own microtasks. */
const AFTERMATH_ROUNDS = 6;

const steps = new Deque<() => void>();
let busy = false;

function runNext(): void {
  steps.shift()();
}

/** Calls `step` once microtasks have run out. The loop runs no job, and no other step runs, until it calls `done`. */
export function whenQuiet(scheduler: Scheduler, step: (done: () => void) => void): void {
  scheduler.hold();
  const done = (): void => {
    scheduler.release();
    busy = steps.size > 0;
    if (busy) afterMicrotasks(runNext);
  };
  steps.push(() => step(done));
  if (!busy) afterMicrotasks(runNext);
  busy = true;
}

/** Calls `callback` after what the running code has set off, and before Node polls again. */
export function afterAftermath(callback: () => void, rounds = AFTERMATH_ROUNDS): void {
  afterMicrotasks(rounds === 1 ? callback : () => afterAftermath(callback, rounds - 1));
}
