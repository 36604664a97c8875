/** Runs steps one at a time, each when no other code is queued, so that what resumes next is due to that step. */
import { afterMicrotasks, RealClock, realTime } from "../../scheduler/clock.ts";
import { Deque } from "../../base/deque.ts";
import { setImmediate } from "../../base/real-timers.ts";
import { JOBS_BETWEEN_CHECKS, LONGEST_OVERRUN, type Scheduler } from "../../scheduler/scheduler.ts";

/** Node's streams pass an error on through a few ticks, each with its own microtasks. */
const TICK_ROUNDS = 6;

const steps = new Deque<() => void>();
/** The schedulers that wait for a step. */
const held = new Set<Scheduler>();
let busy = false;
/** Steps that have followed each other with no poll by Node, and when the first check among them was. */
let streak = 0;
let streakBegan = 0;
let polling = false;

/** A simulation must take the same course however long its steps take. */
function isTimeToPoll(): boolean {
  if (++streak % JOBS_BETWEEN_CHECKS !== 0) return false;
  if (streak === JOBS_BETWEEN_CHECKS) streakBegan = realTime();
  const elapsed = realTime() - streakBegan;
  return [...held].every(({ clock, budget }) => clock instanceof RealClock && elapsed >= budget + LONGEST_OVERRUN);
}

function runNext(): void {
  if (!isTimeToPoll()) return steps.shift()();
  // One `cancel()` can queue a step for each of thousands of tasks. Their loops stay held while Node polls.
  polling = true;
  for (const scheduler of held) scheduler.suspend();
  setImmediate(() => {
    polling = false;
    streak = 0;
    runNext();
  });
}

/** Calls `step` once microtasks have run out. The loop runs no job, and no other step runs, until it calls `done`. */
export function whenQuiet(scheduler: Scheduler, step: (done: () => void) => void): void {
  scheduler.hold();
  held.add(scheduler);
  if (polling) scheduler.suspend();
  const done = (): void => {
    scheduler.release();
    if (!scheduler.held) held.delete(scheduler);
    busy = steps.size > 0;
    if (busy) afterMicrotasks(runNext);
    else streak = 0;
  };
  steps.push(() => step(done));
  if (!busy) afterMicrotasks(runNext);
  busy = true;
}

/** Calls `callback` after the ticks and microtasks that the running code has caused, and before Node polls again. */
export function afterTickRounds(callback: () => void, rounds = TICK_ROUNDS): void {
  afterMicrotasks(rounds === 1 ? callback : () => afterTickRounds(callback, rounds - 1));
}
