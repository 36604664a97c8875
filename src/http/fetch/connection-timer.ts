import type { Scheduler } from "../../scheduler/scheduler.ts";
import type { Timer } from "../../scheduler/timer-heap.ts";

/**
 * Has a connection's time limits checked. It comes back at least once in the shortest of them, and so learns of each
 * new deadline before that is due. That way a request need not move it.
 */
export class ConnectionTimer implements Timer {
  deadline = Infinity;
  serial = 0;
  heapIndex = -1;
  readonly #scheduler: Scheduler;
  readonly #shortest: number;
  readonly #check: (now: number) => number;
  #stopped = false;

  /** `check` gives the next deadline that it knows of. */
  constructor(scheduler: Scheduler, shortest: number, check: (now: number) => number) {
    this.#scheduler = scheduler;
    this.#shortest = shortest;
    this.#check = check;
    this.checkAt(scheduler.clock.now() + shortest);
  }

  checkAt(time: number): void {
    this.#scheduler.removeTimer(this);
    this.deadline = time;
    if (time < Infinity) this.#scheduler.addTimer(this);
  }

  stop(): void {
    this.#stopped = true;
    this.#scheduler.removeTimer(this);
  }

  run(): void {
    if (this.#stopped) return;
    const now = this.#scheduler.clock.now();
    const next = this.#check(now);
    this.checkAt(Math.min(next > now ? next : Infinity, now + this.#shortest));
  }
}
