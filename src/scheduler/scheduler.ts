/**
 * The ready queue, the timers and the turn.
 *
 * A *turn* runs the jobs that were ready when it began. A *burst* is a run of turns between two polls by Node:
 *
 * 1. Move the timers that are due to the ready queue, and take the whole queue as this turn.
 * 2. Run each job. A job that resumes an async function only queues a microtask, so the turn *pauses* until that
 *    function waits again or ends (`handBack`), or until microtasks run out because it awaits a foreign promise.
 * 3. Go to 1 while jobs are ready, the budget lasts and nobody has called `stop`.
 * 4. Flush the writes that the burst deferred.
 * 5. Ask the clock for the next burst: after Node's poll if jobs are ready, or else at the first deadline.
 *
 * A turn of very many jobs is *split*: once it is well past the budget the burst ends, and the next burst begins with
 * the rest of that turn. Only Node's own callbacks come in between, so no job changes its place.
 */
import { afterMicrotasks, type Clock } from "./clock.ts";
import { type Timer, TimerHeap } from "./timer-heap.ts";

export interface Job {
  run(): void;
}

export interface Flushable {
  flush(): void;
}

/** Watches the jobs of a loop, for debug mode and traces. A step lasts through the pause that its job causes. */
export interface StepObserver {
  jobQueued?(job: Job): void;
  stepBegan(job: Job): void;
  stepEnded(): void;
}

/** May rearrange the first `count` jobs before they run. */
type Reorder = (jobs: Job[], count: number) => void;

/** Ends a burst under a clock that stands still, at the same point in every run. */
const MOST_TURNS_IN_A_BURST = 1024;
/** A turn looks at the clock after each so many jobs, so a shorter one is never split. */
export const JOBS_BETWEEN_CHECKS = 64;
/** Seconds past the budget at which a turn is split. Any sooner, and fewer writes would share a flush. */
export const LONGEST_OVERRUN = 0.01;
/** Queues that grew past this are dropped once empty. */
const LARGEST_KEPT_QUEUE = 16_384;

export class Scheduler {
  readonly clock: Clock;
  /** When the latest turn began. It starts as no number, so that V8 boxes it once a turn and tasks share the box. */
  turnTime: number | undefined = undefined;

  readonly #timers = new TimerHeap();
  readonly #report: (error: unknown) => void;
  #budget = 0.0005;
  #reorder: Reorder | undefined;
  #observers: StepObserver[] | undefined;
  // Two arrays with their own counts take turns, so that a steady loop allocates nothing.
  #ready: (Job | undefined)[] = [];
  #readyCount = 0;
  #turn: (Job | undefined)[] = [];
  #turnCount = 0;
  #turnIndex = 0;
  /** The index at which the turn ends, or next looks at the clock. */
  #checkAt = 0;
  /** The last burst ended before its turn did. */
  #split = false;
  #deferred: Flushable[] = [];

  #running = false;
  #stopRequested = false;
  #onStopped: (() => void) | undefined;
  #burstQueued = false;
  #inBurst = false;
  #burstDeadline = 0;
  #turnsLeft = 0;
  #inJob = false;
  #pausedFor: object | undefined;
  #holds = 0;
  /** Node may poll before the holds are released. */
  #suspended = false;
  #watchdogArmed = false;

  constructor(clock: Clock, report: (error: unknown) => void) {
    this.clock = clock;
    this.turnTime = clock.now();
    this.#report = report;
  }

  get running(): boolean {
    return this.#running;
  }

  /** Whether no job is running or ready. */
  get idle(): boolean {
    return !this.#inBurst && this.#readyCount === 0 && this.#deferred.length === 0 && !this.interrupted;
  }

  get inBurst(): boolean {
    return this.#inBurst;
  }

  /** Whether Node is polling in the middle of a turn, or of a hold. */
  get interrupted(): boolean {
    return this.#split || this.#suspended;
  }

  get held(): boolean {
    return this.#holds > 0;
  }

  /** Seconds that a burst may last before Node polls again. */
  get budget(): number {
    return this.#budget;
  }

  setBudget(seconds: number): void {
    this.#budget = seconds;
  }

  reorderTurnsWith(reorder: Reorder): void {
    this.#reorder = reorder;
  }

  start(onStopped?: () => void): void {
    this.#running = true;
    this.#onStopped = onStopped;
    this.#requestBurst();
  }

  /** Ends the run after the current turn, or after the next one if none is under way. */
  stop(): void {
    this.#stopRequested = true;
    if (this.#running) this.#requestBurst();
  }

  close(): void {
    this.flush();
    this.#timers.clear();
    this.#ready = [];
    this.#readyCount = 0;
    this.clock.close();
  }

  enqueue(job: Job): void {
    this.#ready[this.#readyCount++] = job;
    if (this.#observers !== undefined) for (const observer of this.#observers) observer.jobQueued?.(job);
    if (!this.#inBurst && this.#running) this.#requestBurst();
  }

  /** Called by a job: ends the burst with this turn, so that Node polls before `job` runs. */
  enqueueAfterPoll(job: Job): void {
    this.#turnsLeft = 1;
    this.enqueue(job);
  }

  /**
   * Runs `job` in a burst that begins now, which spares it the wait for Node's check phase. The loop must be running
   * and idle, and the caller one of Node's own callbacks, with no user code on the stack.
   */
  runAtOnce(job: Job): void {
    this.#ready[this.#readyCount++] = job;
    this.#burst();
  }

  addTimer(timer: Timer): void {
    this.#timers.add(timer);
    if (!this.#inBurst && timer.heapIndex === 0) this.#requestWakeUp();
  }

  removeTimer(timer: Timer): void {
    this.#timers.remove(timer);
    if (!this.#inBurst && this.#timers.first === undefined) this.#requestWakeUp();
  }

  /** Flushes `item` before Node next polls, even on a stopped loop. The caller defers an item once per flush. */
  defer(item: Flushable): void {
    this.#deferred.push(item);
    this.#requestBurst();
  }

  flush(): void {
    while (this.#deferred.length > 0) {
      const items = this.#deferred;
      this.#deferred = [];
      for (const item of items) {
        try {
          item.flush();
        } catch (error) {
          this.#report(error);
        }
      }
    }
  }

  /** Called by a job that has just given control to the async code of `owner`. */
  pauseFor(owner: object): void {
    if (this.#inJob) this.#pausedFor = owner;
  }

  /** Called at the bottom of a microtask, when the async code of `owner` has waited again or ended. */
  handBack(owner: object): void {
    if (this.#pausedFor === owner && !this.#inJob && this.#holds === 0) this.#unpause();
  }

  /** Keeps the turn paused until `release`, which must come before Node polls again, unless `suspend` does. */
  hold(): void {
    this.#holds++;
    if (this.#inJob) this.#pausedFor ??= this;
  }

  release(): void {
    if (--this.#holds > 0) return;
    if (this.#pausedFor !== undefined) this.#armWatchdog();
    else if (this.#suspended) this.#requestBurst();
    this.#suspended = false;
  }

  /** Called during a hold. Ends a paused burst, so that Node can poll. No job runs until the last `release`. */
  suspend(): void {
    this.#suspended = true;
    if (this.#pausedFor === undefined || this.#inJob) return;
    this.#pausedFor = undefined;
    if (this.#observers !== undefined) this.#endStep();
    this.#splitTurn();
  }

  /** Gives the function that ends the observation. */
  observe(observer: StepObserver): () => void {
    this.#observers = [...(this.#observers ?? []), observer];
    return () => {
      const others = this.#observers?.filter((other) => other !== observer);
      this.#observers = others?.length ? others : undefined;
    };
  }

  #requestBurst(): void {
    if (this.#burstQueued || this.#inBurst) return;
    this.#burstQueued = true;
    this.clock.wakeSoon(this.#queuedBurst);
  }

  #requestWakeUp(): void {
    if (this.#running && !this.#burstQueued) this.clock.wakeAt(this.#timers.first?.deadline, this.#burst);
  }

  readonly #queuedBurst = (): void => {
    this.#burstQueued = false;
    this.#burst();
  };

  readonly #burst = (): void => {
    if (this.#inBurst) return;
    if (!this.#running || this.#suspended) return this.flush();
    this.#inBurst = true;
    const now = this.clock.now();
    this.#burstDeadline = now + this.#budget;
    if (!this.#split) {
      this.#turnsLeft = MOST_TURNS_IN_A_BURST;
      this.#beginTurn(now);
    }
    this.#split = false;
    this.#advance();
  };

  #beginTurn(now: number): void {
    this.turnTime = now;
    const timers = this.#timers;
    for (let timer = timers.first; timer !== undefined && timer.deadline <= now; timer = timers.first) {
      timers.remove(timer);
      this.#ready[this.#readyCount++] = timer;
    }
    const spent = this.#turn;
    this.#turn = this.#ready;
    this.#turnCount = this.#readyCount;
    this.#turnIndex = 0;
    this.#checkAt = Math.min(this.#turnCount, JOBS_BETWEEN_CHECKS);
    this.#ready = spent.length > LARGEST_KEPT_QUEUE && this.#readyCount < spent.length >> 2 ? [] : spent;
    this.#readyCount = 0;
    this.#reorder?.(this.#turn as Job[], this.#turnCount);
  }

  #advance(): void {
    for (;;) {
      while (this.#turnIndex < this.#checkAt) {
        const job = this.#turn[this.#turnIndex]!;
        this.#turn[this.#turnIndex++] = undefined;
        if (this.#observers !== undefined) for (const observer of this.#observers) observer.stepBegan(job);
        this.#inJob = true;
        try {
          job.run();
        } catch (error) {
          this.#report(error);
        }
        this.#inJob = false;
        if (this.#pausedFor !== undefined) return this.#armWatchdog();
        if (this.#observers !== undefined) this.#endStep();
      }
      if (this.#turnIndex < this.#turnCount) {
        this.#checkAt = Math.min(this.#turnCount, this.#turnIndex + JOBS_BETWEEN_CHECKS);
        if (this.clock.now() >= this.#burstDeadline + LONGEST_OVERRUN) return this.#splitTurn();
        continue;
      }
      if (this.#readyCount === 0 || this.#stopRequested || --this.#turnsLeft === 0) break;
      const now = this.clock.now();
      if (now >= this.#burstDeadline) break;
      this.#beginTurn(now);
    }
    this.#endBurst();
  }

  #endStep(): void {
    for (const observer of this.#observers!) observer.stepEnded();
  }

  /** A request to stop waits for the rest of the turn. */
  #splitTurn(): void {
    this.flush();
    this.#inBurst = false;
    this.#split = true;
    this.#requestBurst();
  }

  #endBurst(): void {
    this.flush();
    this.#inBurst = false;
    if (this.#turn.length > LARGEST_KEPT_QUEUE) this.#turn = [];
    if (this.#stopRequested) {
      this.#stopRequested = this.#running = false;
      this.clock.wakeAt(undefined, this.#burst);
      this.#onStopped?.();
    } else if (this.#readyCount > 0) {
      this.#requestBurst();
    } else {
      if (this.#ready.length > LARGEST_KEPT_QUEUE) this.#ready = [];
      this.#requestWakeUp();
    }
  }

  #unpause(): void {
    this.#pausedFor = undefined;
    if (this.#observers !== undefined) this.#endStep();
    this.#advance();
  }

  /** One watchdog covers every pause until microtasks run out. */
  #armWatchdog(): void {
    if (this.#watchdogArmed) return;
    this.#watchdogArmed = true;
    afterMicrotasks(this.#watchdog);
  }

  readonly #watchdog = (): void => {
    this.#watchdogArmed = false;
    if (this.#pausedFor !== undefined && this.#holds === 0) this.#unpause();
  };
}
