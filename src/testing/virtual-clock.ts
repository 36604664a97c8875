import { setImmediate, setTimeout } from "node:timers";
import { proofs } from "../core/cancellation/provenance.ts";
import { afterMicrotasks, type Clock, realTime } from "../scheduler/clock.ts";
import { outsideScopes } from "../core/current.ts";
import type { Latch } from "../core/latch.ts";
import type { Task } from "../core/task.ts";
import { isPromiseFuture } from "../tasks/promises/promise-future.ts";
import { RealWork } from "./real-work.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** Jumps follow each other without a poll by Node, which is several times faster, but only this many in a row. */
const JUMPS_BETWEEN_POLLS = 256;
/** Real seconds given to a foreign promise, which code outside the simulation may yet resolve, before giving up. */
const FOREIGN_PATIENCE = 0.5;
/** Real seconds given to children and threads when the simulation closes them at its end. */
const CLOSING_PATIENCE = 10;

function waitsOutside(task: Task<unknown>): boolean {
  const waits = task.waits();
  return (
    waits.length === 0 ||
    waits.some(
      ({ blocker }) => [...(blocker!.dependencies?.() ?? [])].some(isPromiseFuture) || blocker!.waitsOutside === true,
    )
  );
}

/** Starts at 0, and jumps to the next deadline when nothing else can happen. */
export class VirtualClock implements Clock {
  /** Opened, all at once, in place of the next jump. */
  readonly #idleWaiters = new Set<Latch>();
  #now = 0;
  #loop!: LoopCore;
  #realWork!: RealWork;
  #onDeadlock!: () => void;
  #wake: (() => void) | undefined;
  #deadline: number | undefined;
  #checkQueued = false;
  #jumps = 0;
  #proofsSeen = proofs.count;
  #stuckSince: number | undefined;
  #checksWhileBusy = 0;

  attach(loop: LoopCore, onDeadlock: () => void): void {
    this.#loop = loop;
    this.#realWork = new RealWork(loop);
    this.#onDeadlock = onDeadlock;
  }

  now(): number {
    return this.#now;
  }

  wakeSoon(wake: () => void): void {
    outsideScopes(() => setImmediate(wake));
  }

  wakeAt(deadline: number | undefined, wake: () => void): void {
    this.#deadline = deadline;
    this.#wake = wake;
    this.#stuckSince = undefined;
    this.#checksWhileBusy = 0;
    this.#queueCheck(++this.#jumps % JUMPS_BETWEEN_POLLS === 0 ? setImmediate : afterMicrotasks);
  }

  waitForIdle(latch: Latch): void {
    this.#idleWaiters.add(latch);
    this.#queueCheck(afterMicrotasks);
  }

  close(): void {
    this.#realWork.stop();
  }

  #queueCheck(defer: (callback: () => void) => unknown): void {
    if (this.#checkQueued) return;
    this.#checkQueued = true;
    outsideScopes(() => defer(this.#check));
  }

  #checkLater(): void {
    this.#queueCheck(this.#checksWhileBusy++ < 8 ? setImmediate : setTimeout);
  }

  readonly #check = (): void => {
    this.#checkQueued = false;
    const { scheduler } = this.#loop;
    if (!scheduler.running || !scheduler.idle) return;
    if (this.#proofsSeen !== proofs.count) {
      // A cancellation that turns out to be unhandled is owed again, and time must not pass before that is known.
      this.#proofsSeen = proofs.count;
      return this.#queueCheck(setImmediate);
    }
    const activity = this.#realWork.activity();
    if (activity === "running" || (activity === "possible" && this.#anyForeignWait())) return this.#checkLater();

    if (this.#closingRealResources() && this.#realWait() < CLOSING_PATIENCE) return this.#checkLater();

    if (this.#idleWaiters.size > 0) {
      for (const latch of this.#idleWaiters) latch.open();
      this.#idleWaiters.clear();
    } else if (this.#deadline !== undefined && this.#deadline !== Infinity) {
      this.#now = Math.max(this.#now, this.#deadline);
      this.#wake!();
    } else if (activity === "possible") {
      this.#checkLater();
    } else if (activity === "background" || this.#anyForeignWait()) {
      if (this.#realWait() < FOREIGN_PATIENCE) this.#checkLater();
      else this.#onDeadlock();
    } else {
      this.#onDeadlock();
    }
  };

  #realWait(): number {
    return realTime() - (this.#stuckSince ??= realTime());
  }

  #closingRealResources(): boolean {
    const { resources } = this.#loop;
    return resources.shuttingDown && [...resources].some((resource) => resource.outside);
  }

  #anyForeignWait(): boolean {
    for (const task of this.#loop.tasks) if (waitsOutside(task)) return true;
    return false;
  }
}
