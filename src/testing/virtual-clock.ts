import { setImmediate, setTimeout } from "../base/real-timers.ts";
import { formatSeconds } from "../base/duration.ts";
import { guessing } from "../core/cancellation/guesses.ts";
import { proofs } from "../core/cancellation/provenance.ts";
import { outsideScopes } from "../core/current.ts";
import type { Latch } from "../core/latch.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { taskOf } from "../core/reports/debugger.ts";
import { afterMicrotasks, type Clock } from "../scheduler/clock.ts";
import type { RealWorld } from "./real/real-world.ts";

/** Jumps follow each other without a poll by Node, which is several times faster, but only this many in a row. */
const JUMPS_BETWEEN_POLLS = 256;
/** Code that spins on `setImmediate` may be waiting for time to pass. A millisecond does, after this many turns. */
const SPINS_IN_A_MILLISECOND = 100;
/** The same, for code that spins on `Date.now()`. */
const READINGS_IN_A_MILLISECOND = 10_000;
/** Real servers are kept waiting for so many milliseconds of spinning, since a spin that ends by itself then repeats. */
const MOST_POSTPONEMENTS = 50;
/** Unref'd timers may be what a task waits for, so they run. If they wake none in this many jumps, it is a deadlock. */
const MOST_BACKGROUND_JUMPS = 10_000;

/** Node's own timers and sockets, where a simulation has taken them over. */
export interface NodeSide {
  /** Whether Node may still have something to say, through callbacks that no hook shows. Each call is one turn. */
  settling(): boolean;
  /** The first deadline of a timer that keeps Node alive, of an unref'd timeout, and of an unref'd interval. */
  deadlines(): { foreground: number; once: number; repeating: number };
  fireDue(): void;
  /** Ends the tasks that wait for a timer or socket of a host that is down. False if there were none. */
  endStrandedTasks(nextDeadline: number): boolean;
}

/** The real servers behind a simulation's bridges. They work only while nothing in the simulation can run. */
export interface RealServers {
  /** Whether they have work that must be done before the clock moves. */
  readonly due: boolean;
  /** Never fails. With `spinning`, some code of the simulation's goes on meanwhile. */
  serve(spinning: boolean): Promise<void>;
}

const NO_DEADLINES = { foreground: Infinity, once: Infinity, repeating: Infinity };

interface ClockEnvironment {
  loop: LoopCore;
  real: RealWorld;
  node: NodeSide | undefined;
  servers: RealServers;
  /** `remark` ends the report. */
  onDeadlock(remark: string): void;
}

/** Starts at 0, and jumps to the next deadline when nothing else can happen. */
export class VirtualClock implements Clock {
  /** Opened, all at once, in place of the next jump. */
  readonly #idleWaiters = new Set<Latch>();
  #now = 0;
  #environment!: ClockEnvironment;
  #wake: (() => void) | undefined;
  #deadline = Infinity;
  #checkQueued = false;
  #serving = false;
  #postponements = 0;
  #jumps = 0;
  #spins = 0;
  #readings = 0;
  #ticksSeen = 0;
  #proofsSeen = proofs.count;
  #checksWhileBusy = 0;
  /** Set from the first jump for an unref'd timer, until a task that was waiting then resumes. */
  #background: { since: number; jumps: number } | undefined;

  attach(environment: ClockEnvironment): void {
    this.#environment = environment;
  }

  now(): number {
    return this.#now;
  }

  /** As `now`, for the clocks of Node's that the program reads. */
  read(): number {
    if (!this.#serving && ++this.#readings % READINGS_IN_A_MILLISECOND === 0) this.#now += 0.001;
    return this.#now;
  }

  wakeSoon(wake: () => void): void {
    outsideScopes(() => setImmediate(wake));
  }

  wakeAt(deadline: number | undefined, wake: () => void): void {
    this.#deadline = deadline ?? Infinity;
    this.#wake = wake;
    this.#environment.real.loopRan();
    this.#checksWhileBusy = 0;
    this.#queueCheck(++this.#jumps % JUMPS_BETWEEN_POLLS === 0 ? setImmediate : afterMicrotasks);
  }

  waitForIdle(latch: Latch): void {
    this.#idleWaiters.add(latch);
    this.#queueCheck(afterMicrotasks);
  }

  close(): void {}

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
    const { loop, real, node } = this.#environment;
    if (this.#serving || !loop.scheduler.running || !loop.scheduler.idle) return;
    if (real.work.immediatePending()) return this.#spin();
    if (this.#ticksSeen !== real.work.ticksMade) {
      // A tick that ran just before this one may have left microtasks.
      this.#ticksSeen = real.work.ticksMade;
      return this.#queueCheck(node === undefined ? afterMicrotasks : setImmediate);
    }
    if (node?.settling() === true) return this.#queueCheck(setImmediate);
    if (this.#proofsSeen !== proofs.count || guessing()) {
      // Time must not pass before it is known whether a cancellation has been delivered.
      this.#proofsSeen = proofs.count;
      return this.#queueCheck(setImmediate);
    }
    this.#moveOn();
  };

  #spin(): void {
    const { node, real, servers } = this.#environment;
    if (node !== undefined) {
      if (++this.#spins < SPINS_IN_A_MILLISECOND) return this.#queueCheck(setImmediate);
      if (servers.due && ++this.#postponements > MOST_POSTPONEMENTS) return this.#serve(true);
      return this.#jumpTo(Math.min(this.#now + 0.001, this.#deadline, ...Object.values(node.deadlines())));
    }
    const until = real.heldByImmediates(this.#now);
    if (servers.due && until > -Infinity) this.#serve(true);
    else if (this.#deadline <= until) this.#jumpTo(this.#deadline);
    else this.#queueCheck(setImmediate);
  }

  #serve(spinning: boolean): void {
    this.#serving = true;
    void this.#environment.servers.serve(spinning).then(() => {
      this.#serving = false;
      this.#spins = this.#postponements = 0;
      this.#queueCheck(setImmediate);
    });
  }

  #moveOn(): void {
    const { real, node, servers } = this.#environment;
    const { foreground, once, repeating } = node?.deadlines() ?? NO_DEADLINES;
    const awaited = Math.min(this.#deadline, foreground);
    const next = Math.min(awaited, once, repeating);
    const verdict = real.mayTimePass(this.#now, next < Infinity || this.#idleWaiters.size > 0 || servers.due);
    if ("reason" in verdict) return this.#environment.onDeadlock(verdict.reason);
    if (servers.due && verdict.until > -Infinity) return this.#serve(false);
    if (verdict.until < Infinity) return next <= verdict.until ? this.#jumpTo(next) : this.#checkLater();

    if (node?.endStrandedTasks(next) === true) return this.#queueCheck(setImmediate);
    if (this.#idleWaiters.size > 0) {
      for (const latch of this.#idleWaiters) latch.open();
      return this.#idleWaiters.clear();
    }
    // An interval that only passes the time until a timeout does not count.
    if (awaited < Infinity || (repeating < once && once < Infinity)) return this.#jumpTo(next);
    if (next < Infinity && this.#allowsBackgroundJump()) return this.#jumpTo(next);
    const remark = real.confirmDeadlock();
    if (remark === undefined) return this.#checkLater();
    const since = next < Infinity ? formatSeconds(this.#background!.since) : undefined;
    this.#environment.onDeadlock(
      since ? `\nUnref'd timers have run since ${since}, and woke none of them.${remark}` : remark,
    );
  }

  #allowsBackgroundJump(): boolean {
    if (this.#background !== undefined) return ++this.#background.jumps < MOST_BACKGROUND_JUMPS;
    const since = this.#now;
    this.#background = { since, jumps: 0 };
    const stop = this.#environment.loop.scheduler.observe({
      stepBegan: (job) => {
        if (!((taskOf(job)?.startedAt ?? Infinity) <= since)) return;
        this.#background = undefined;
        stop();
      },
      stepEnded() {},
    });
    return true;
  }

  #jumpTo(time: number): void {
    const { node, real } = this.#environment;
    this.#now = Math.max(this.#now, time);
    this.#spins = this.#readings = this.#checksWhileBusy = 0;
    real.loopRan();
    node?.fireDue();
    if (this.#deadline <= this.#now) this.#wake!();
    else this.#queueCheck(setImmediate);
  }
}
